"""Splitting a change in expected revenue into its causes, as in the paper's appendix C.

scenarios.py defines a pair, and the four scenarios that are compared.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mktbayes._utils.arguments import column_list, suggest
from mktbayes._utils.errors import ConvergenceWarning, warn
from mktbayes._utils.threads import map_threads, slices
from mktbayes._utils.types import Floats, Ints
from mktbayes.results import DRAW, central_interval
from mktbayes.tobit._postestimation.batches import VALUES_PER_BATCH, UnitGroup, unit_groups
from mktbayes.tobit._postestimation.coefficient_draws import OUTCOME, SELECTION, CoefficientDraws
from mktbayes.tobit._postestimation.scenarios import Pairs, Scenario
from mktbayes.tobit._postestimation.steady_state import (
    MAX_PERIODS,
    Lags,
    check_lagged_visits,
    find_steady_state,
)
from mktbayes.tobit._sampler.labeller import TobitLabeller

COMPONENTS = (
    "spend_variables",
    "spend_coefficients",
    "remainder",
    "visit_variables",
    "visit_coefficients",
    "total",
)


def check_regime(labeller: TobitLabeller, regime: Any) -> tuple[str, ...]:
    """The `regime` argument as distinct names, each of a column that some term uses."""
    names = tuple(dict.fromkeys(column_list("regime", regime)))
    for name in names:
        if name not in (known := labeller.spec.term_variables):
            raise ValueError(
                f"regime has {name!r}, which no term uses. It takes columns, and finds their "
                f"interactions itself. {suggest(str(name), known)}"
            )
    return names


def decompose_change(
    labeller: TobitLabeller,
    draws: CoefficientDraws,
    pairs: Pairs,
    scenarios: list[Scenario],
    lags: Lags,
    cores: int,
) -> xr.DataArray:
    """The components, averaged over each store's households: chain x draw x store x component."""
    n_stores = len(labeller.stores)
    check_lagged_visits(lags, [scenario.cells for scenario in scenarios])

    def sum_group(group: UnitGroup) -> tuple[Floats, int]:
        sums, unsettled = np.zeros((n_stores, len(COMPONENTS), draws.n_draws)), 0
        coef = draws.unit_coefficients(group.units)
        for part in slices(len(group.unit_of_row), VALUES_PER_BATCH // draws.n_draws):
            batch = np.arange(part.start, part.stop) + group.rows.start
            unit, store = group.unit_of_row[part], pairs.store[batch]
            linear, failed = _linear_predictors(
                labeller, draws, scenarios, lags, coef, unit, batch, store
            )
            np.add.at(sums, store, _components(draws, linear, store))
            unsettled += failed
        return sums, unsettled

    total, unsettled = np.zeros((n_stores, len(COMPONENTS), draws.n_draws)), 0
    groups = list(unit_groups(draws, pairs.unit))
    for some in slices(len(groups), 8 * cores):  # a few at a time, to bound the memory of the sums
        for sums, failed in map_threads(sum_group, groups[some], cores):
            total, unsettled = total + sums, unsettled + failed
    if unsettled:
        warn(
            f"The lagged outcomes did not settle within {MAX_PERIODS} periods in {unsettled:,} "
            f"of {len(pairs.unit) * draws.n_draws:,} draws of a unit at an alternative: they grow "
            "without bound, or cycle. Those keep the tables' own lags. Spending that feeds back "
            "in money explodes easily: keep the lags' slopes out of random=, or use lagged visits.",
            ConvergenceWarning,
        )
    n_households = np.bincount(pairs.store, minlength=n_stores)
    shown = slice(None) if labeller.outcome else slice(3, None)  # a probit has no spending
    means = total[n_households > 0, shown] / n_households[n_households > 0, None, None]
    shape = [len(labels) for labels in draws.coords.values()]
    labels = {"alternative": labeller.stores[n_households > 0].rename("alternative")}
    return xr.DataArray(
        np.moveaxis(means, -1, 0).reshape(*shape, *means.shape[:2]),
        draws.coords | labels | {"component": list(COMPONENTS[shown])},
        (*DRAW, "alternative", "component"),
        "change",
        {
            "unsettled_share": unsettled / (len(pairs.unit) * draws.n_draws),
            "alternative": labeller.spec.alternative or "",
        },
    )


def _linear_predictors(
    labeller: TobitLabeller,
    draws: CoefficientDraws,
    scenarios: list[Scenario],
    lags: Lags,
    coef: Floats,
    unit: Ints,
    pairs: Ints,
    store: Ints,
) -> tuple[Floats, int]:
    """The scenarios' linear predictors, and the number of draws of a pair with no steady state.

    The array is variables x regime x equation x pair x draw, where the first two axes are
    (before, after). A draw that fails to converge in any scenario keeps the tables' own lags in
    all four.
    """
    linear = np.array(
        [draws.linear_predictors(coef, unit, store, each.terms.at(pairs)) for each in scenarios]
    )
    failed = np.zeros(linear.shape[2:], bool)
    if lags:
        steady = np.empty_like(linear)
        for j, scenario in enumerate(scenarios):
            cells = scenario.cells.select(pairs)
            with np.errstate(all="ignore"):
                steady[j], converged = find_steady_state(
                    labeller, draws, lags, cells, coef, unit, store, linear[j]
                )
            failed |= ~converged
        linear = np.where(failed, linear, steady)
    return linear.reshape(2, 2, *linear.shape[1:]), int(failed.sum())


def _components(draws: CoefficientDraws, linear: Floats, store: Ints) -> Floats:
    """The terms of the paper's equation C8 and their total, as pair x component x draw."""
    (before, _), (between, after) = linear  # `between` has the new variables and the old regime
    visit, spend = draws.expectations(before[SELECTION], before[OUTCOME], store)
    visit_between, _ = draws.expectations(between[SELECTION], between[OUTCOME], store)
    visit_after, spend_after = draws.expectations(after[SELECTION], after[OUTCOME], store)
    # Revenue is linearised in the mean outcome, at that mean's average over the four scenarios.
    # The selection stays as it was before, so under the exact formula the change in its effect on
    # spending falls in the remainder.
    slope = visit
    if draws.transform.logged:
        average = linear[:, :, OUTCOME].mean(axis=(0, 1))
        _, spend_at_average = draws.expectations(before[SELECTION], average, store)
        slope = visit * (spend_at_average + draws.transform.offset)
    variables = slope * (between[OUTCOME] - before[OUTCOME])
    coefficients = slope * (after[OUTCOME] - between[OUTCOME])
    components = [
        variables,
        coefficients,
        visit * (spend_after - spend) - variables - coefficients,
        (visit_between - visit) * spend_after,
        (visit_after - visit_between) * spend_after,
        visit_after * spend_after - visit * spend,
    ]
    return np.stack(components, axis=1)


def summarise_change(change: xr.DataArray, prob: float) -> pd.DataFrame:
    """The posterior mean and central interval of each store's components."""
    index = pd.MultiIndex.from_product([change.get_index(dim) for dim in change.dims[2:]])
    values = change.to_numpy().reshape(-1, len(index)).T.copy()
    mean = values.mean(axis=1)
    low, high = central_interval(values, prob)
    table = pd.DataFrame({"mean": mean, "low": low, "high": high}, index)
    table.attrs = {"prob": prob, **change.attrs}
    return table

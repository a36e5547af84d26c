"""Appendix C: why a household's expected revenue moved between two states."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mktbayes._utils.arguments import column_list, suggest
from mktbayes._utils.errors import ConvergenceWarning, warn
from mktbayes._utils.threads import map_threads, slices
from mktbayes._utils.types import Floats, Ints
from mktbayes.results import DRAW, central_interval
from mktbayes.tobit._postestimation.blocks import VALUES_A_BLOCK, unit_blocks
from mktbayes.tobit._postestimation.states import Pairs, State
from mktbayes.tobit._postestimation.steady_state import (
    MOST_PERIODS,
    Lags,
    check_kinds,
    find_feedback,
    settle,
)
from mktbayes.tobit._postestimation.unit_draws import UnitDraws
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
    names = tuple(dict.fromkeys(column_list("regime", regime)))
    for name in names:
        if name not in (known := labeller.spec.term_variables):
            raise ValueError(
                f"regime has {name!r}, which no term uses. It takes columns, and finds their "
                f"interactions itself. {suggest(str(name), known)}"
            )
    return names


def decompose(
    labeller: TobitLabeller,
    draws: UnitDraws,
    pairs: Pairs,
    states: list[list[State]],
    lags: Lags,
    cores: int,
) -> xr.DataArray:
    """Chain x draw x alternative x component, as means over each store's households."""
    stores = len(labeller.stores)
    check_kinds(lags, [state.cells for row in states for state in row])

    def add_up(run: tuple[slice, Ints, Ints]) -> tuple[Floats, int]:
        rows, units, place = run
        sums, unsettled = np.zeros((stores, len(COMPONENTS), draws.size)), 0
        coef = draws.own(units)
        for part in slices(len(place), VALUES_A_BLOCK // draws.size):
            own = np.arange(part.start, part.stop) + rows.start
            store = pairs.store[own]
            index, failed = _indices(labeller, draws, states, lags, coef, place[part], own, store)
            np.add.at(sums, store, _parts(draws, index, store))
            unsettled += failed
        return sums, unsettled

    total, unsettled = np.zeros((stores, len(COMPONENTS), draws.size)), 0
    runs = list(unit_blocks(draws, pairs.unit))
    for batch in slices(len(runs), 8 * cores):
        for sums, failed in map_threads(add_up, runs[batch], cores):
            total, unsettled = total + sums, unsettled + failed
    if unsettled:
        warn(
            f"The lagged outcomes did not settle within {MOST_PERIODS} periods in {unsettled:,} "
            f"of {len(pairs.unit) * draws.size:,} draws of a unit at an alternative: they grow "
            "without bound, or cycle. Those keep the tables' own lags. Spending that feeds back "
            "in money explodes easily: keep the lags' slopes out of random=, or use lagged visits.",
            ConvergenceWarning,
        )
    count = np.bincount(pairs.store, minlength=stores)
    shown = slice(None) if labeller.outcome else slice(3, None)
    means = total[count > 0, shown] / count[count > 0, None, None]
    shape = [len(labels) for labels in draws.coords.values()]
    labels = {"alternative": labeller.stores[count > 0].rename("alternative")}
    return xr.DataArray(
        np.moveaxis(means, -1, 0).reshape(*shape, *means.shape[:2]),
        draws.coords | labels | {"component": list(COMPONENTS[shown])},
        (*DRAW, "alternative", "component"),
        "change",
        {
            "unsettled_share": unsettled / (len(pairs.unit) * draws.size),
            "alternative": labeller.spec.alternative or "",
        },
    )


def _indices(
    labeller: TobitLabeller,
    draws: UnitDraws,
    states: list[list[State]],
    lags: Lags,
    coef: Floats,
    unit: Ints,
    pairs: Ints,
    store: Ints,
) -> tuple[Floats, int]:
    """Variables x regime x equation x pair x draw, and how many of the last two did not settle."""
    four = [state for row in states for state in row]
    index = np.array([draws.indices(coef, unit, store, state.terms.at(pairs)) for state in four])
    failed = np.zeros(index.shape[2:], bool)
    if lags:
        slopes = [
            coef[unit[:, None], draws.parts[2 * j + 1].start + np.array(feedback.columns, int)]
            for j, feedback in enumerate(find_feedback(labeller, lags))
        ]
        slopes[0] *= draws.factor[store, None]
        steady = np.empty_like(index)
        for j, state in enumerate(four):
            cells = state.cells.of(pairs)
            with np.errstate(all="ignore"):
                steady[j], settled = settle(labeller, draws, lags, cells, store, slopes, index[j])
            failed |= ~settled
        index = np.where(failed, index, steady)
    return index.reshape(2, 2, *index.shape[1:]), int(failed.sum())


def _parts(draws: UnitDraws, index: Floats, store: Ints) -> Floats:
    """(C8), as pair x component x draw."""
    (before, _), (between, after) = index
    visit, spend = draws.expect(before[0], before[1], store)
    visit_between = draws.expect(between[0], between[1], store)[0]
    visit_after, spend_after = draws.expect(after[0], after[1], store)
    # The slope of revenue in the outcome, at the mean variables and the mean coefficients. Under
    # the exact formula it has the first state's selection, whose change is in the remainder.
    slope = visit
    if draws.money.logged:
        middle = draws.expect(before[0], index[:, :, 1].mean(axis=(0, 1)), store)[1]
        slope = visit * (middle + draws.money.offset)
    variables, coefficients = slope * (between[1] - before[1]), slope * (after[1] - between[1])
    parts = [
        variables,
        coefficients,
        visit * (spend_after - spend) - variables - coefficients,
        (visit_between - visit) * spend_after,
        (visit_after - visit_between) * spend_after,
        visit_after * spend_after - visit * spend,
    ]
    return np.stack(parts, axis=1)


def summarise(change: xr.DataArray, prob: float) -> pd.DataFrame:
    index = pd.MultiIndex.from_product([change.get_index(dim) for dim in change.dims[2:]])
    values = change.to_numpy().reshape(-1, len(index)).T.copy()
    mean = values.mean(axis=1)
    low, high = central_interval(values, prob)
    table = pd.DataFrame({"mean": mean, "low": low, "high": high}, index)
    table.attrs = {"prob": prob, **change.attrs}
    return table

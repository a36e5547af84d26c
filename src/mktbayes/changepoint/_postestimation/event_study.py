"""The treated units' mean outcome by time since entry, as seen and as the model would have it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, hstack

from mktbayes._utils.types import Floats, Ints
from mktbayes.changepoint._data.observations import Observations
from mktbayes.changepoint._postestimation.unit_draws import UnitDraws
from mktbayes.kernels import truncated_normal
from mktbayes.panel import with_constant
from mktbayes.results import central_interval, flat, row_blocks

# The weight of the raw means within units. It settles only the level, which that fit leaves free.
RAW_WEIGHT = 1e-7


def event_study(
    seen: Observations,
    groups: Mapping[str, Ints],
    draws: UnitDraws | None,
    within: bool,
    prob: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """`groups` names sets of units. Without `draws` there are no predictions."""
    tables = {}
    for name, units in groups.items():
        rows = np.flatnonzero(np.isin(seen.unit, units))
        ages, at, counts = np.unique(seen.age[rows], return_inverse=True, return_counts=True)
        sums, means_from = _regression(at, np.searchsorted(units, seen.unit[rows]), within)
        observed = means_from(seen.response[rows] @ sums)
        table = pd.DataFrame(
            {
                "units": counts,
                "observed": observed,
                "trend": _pre_entry_trend(ages, observed, counts),
            },
            index=pd.Index(ages.astype(int), name="periods_since_entry"),
        )
        if draws is not None:
            blocks = row_blocks(len(rows), len(draws))
            means = means_from(sum(_replicate(seen, draws, rows[b], rng) @ sums[b] for b in blocks))
            table["predicted"] = means.mean(axis=0)
            table["low"], table["high"] = central_interval(means.T, prob)
        tables[name] = table
    return pd.concat(tables, names=["group"])


def _regression(age: Ints, unit: Ints, within: bool) -> tuple[Any, Callable[[Any], Floats]]:
    """Of outcomes on dummies for age, and if `within` for unit.

    Returns a matrix that sums outcomes by age and by unit, and the ages' means from those sums.
    """
    by_age, by_unit = (csr_array((np.ones(len(x)), (np.arange(len(x)), x))) for x in (age, unit))
    shared = by_unit.T @ by_age
    shares = shared * ((1 - RAW_WEIGHT) * within / np.bincount(unit))[:, None]
    gram = np.diag(np.bincount(age)) - (shared.T @ shares).toarray()

    def means(sums: Any) -> Floats:
        net = sums[..., : len(gram)] - sums[..., len(gram) :] @ shares
        return np.asarray(np.linalg.solve(gram, net.T).T, dtype=float)

    return hstack([by_age, by_unit], format="csr"), means


def _pre_entry_trend(ages: Floats, means: Floats, counts: Ints) -> Floats:
    """The least-squares line through the rows before entry."""
    before = ages < 0
    if before.sum() < 2:
        return np.full(len(ages), np.nan)
    line = np.polyfit(ages[before], means[before], 1, w=np.sqrt(counts[before]))
    return np.asarray(np.polyval(line, ages), dtype=float)


def _replicate(
    seen: Observations, draws: UnitDraws, rows: Ints, rng: np.random.Generator
) -> Floats:
    """draw x row: new outcomes, given the doses that were seen."""
    unit, dose = seen.unit[rows], seen.dose[rows]
    outcome = draws.untreated(unit, seen.terms.values[rows])
    outcome += draws.treatment_effect(unit, seen.age[rows], dose)
    cov = flat(draws.population["error_cov"])[..., None]
    variance = cov[:, 0, 0]
    if seen.instruments and "rho" in draws.population:
        # An endogenous dose says something of the outcome's error.
        index = (
            flat(draws.population["first_stage"]) @ with_constant(seen.instruments.values[rows]).T
        )
        error = dose - index
        error[:, dose == 0] = truncated_normal(
            0, np.sqrt(cov[:, 1, 1]), -np.inf, error[:, dose == 0], rng=rng
        )
        outcome += cov[:, 0, 1] / cov[:, 1, 1] * error
        variance = variance - cov[:, 0, 1] ** 2 / cov[:, 1, 1]
    return np.asarray(outcome + np.sqrt(variance) * rng.normal(size=outcome.shape))

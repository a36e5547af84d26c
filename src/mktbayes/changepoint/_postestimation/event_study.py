"""The treated units' mean outcome by time since entry, observed and as the model predicts it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, hstack

from mktbayes._utils.types import Floats, Ints
from mktbayes.changepoint._data.observations import Observations
from mktbayes.changepoint._postestimation.errors import draw_shocks, replicate_outcomes
from mktbayes.changepoint._postestimation.unit_draws import UnitDraws
from mktbayes.results import central_interval

# Dummies for both age and unit leave the overall level unidentified. This small weight on the raw
# means fixes it.
RAW_WEIGHT = 1e-7


def event_study(
    obs: Observations,
    groups: Mapping[str, Ints],
    draws: UnitDraws | None,
    within: bool,
    prob: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """`groups` names sets of units. Without `draws` there are no predictions."""
    tables = {}
    shocks = draw_shocks(obs, draws, rng) if draws is not None and obs.group else None
    for name, units in groups.items():
        rows = np.flatnonzero(np.isin(obs.unit, units))
        ages, at, counts = np.unique(obs.age[rows], return_inverse=True, return_counts=True)
        sums, means_from = _dummy_regression(at, np.searchsorted(units, obs.unit[rows]), within)
        observed = means_from(obs.response[rows] @ sums)
        table = pd.DataFrame(
            {
                "units": counts,
                "observed": observed,
                "trend": _pre_entry_trend(ages, observed, counts),
            },
            index=pd.Index(ages.astype(int), name="periods_since_entry"),
        )
        if draws is not None:
            blocks = replicate_outcomes(obs, draws, shocks, rows, rng)
            means = means_from(sum(outcomes @ sums[part] for part, _, outcomes in blocks))
            # Persistent shocks, drawn anew, shift a whole replicate and would swamp its path.
            if within and obs.group:
                means += ((observed - means) @ counts / counts.sum())[:, None]
            table["predicted"] = means.mean(axis=0)
            table["low"], table["high"] = central_interval(means.T, prob)
        tables[name] = table
    return pd.concat(tables, names=["group"])


def _dummy_regression(age: Ints, unit: Ints, within: bool) -> tuple[Any, Callable[[Any], Floats]]:
    """The regression of outcomes on dummies for age, and if `within` for unit.

    Returns a sparse matrix that sums outcomes by age and by unit, and a function from those sums to
    the ages' coefficients. Sums can be accumulated over blocks of rows, which bounds the memory.
    """
    by_age, by_unit = (csr_array((np.ones(len(x)), (np.arange(len(x)), x))) for x in (age, unit))
    counts = by_unit.T @ by_age
    shares = counts * ((1 - RAW_WEIGHT) * within / np.bincount(unit))[:, None]
    gram = np.diag(np.bincount(age)) - (counts.T @ shares).toarray()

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

"""An augmented Dickey-Fuller test, net of any terms, with a simulated p-value."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from mktbayes._utils.types import Floats, Ints
from mktbayes.panel import self_standardised

LEAST_FREEDOM = 10


class UnitRoot(NamedTuple):
    periods: int  # in the test's regression
    statistic: float
    p_value: float


def unit_root_test(
    series: Floats, terms: Floats, period: Ints, lags: int, simulations: int, seed: int
) -> UnitRoot:
    """Tables allow for neither the terms nor gaps, so random walks go through the same steps."""
    steps = np.random.default_rng(seed).normal(size=(len(period), simulations))
    walks = (steps * np.sqrt(np.diff(period, prepend=period[0]))[:, None]).cumsum(axis=0)
    basis = orth(self_standardised(terms), 1e-9)
    size = np.abs(series).max() or 1
    used, found = _dickey_fuller(np.column_stack([series / size, walks]), basis, period, lags)
    p_value = np.mean(found <= found[0]) if np.isfinite(found[0]) else np.nan
    return UnitRoot(used, float(found[0]), float(p_value))


def _dickey_fuller(series: Floats, basis: Floats, period: Ints, lags: int) -> tuple[int, Floats]:
    """The rows used, and the t statistic of each column's residual from an orthonormal basis."""
    level = series - basis @ (basis.T @ series)
    rows = np.arange(lags + 1, len(period))
    rows = rows[period[rows] - period[rows - lags - 1] == lags + 1]
    freedom = len(rows) - lags - 1
    if freedom - basis.shape[1] < LEAST_FREEDOM or np.abs(level[:, 0]).max() < 1e-9:
        return len(rows), np.full(series.shape[1], np.nan)
    change = np.diff(level, axis=0, prepend=0)
    columns = [*(change[rows - lag] for lag in range(1, lags + 1)), level[rows - 1], change[rows]]
    with np.errstate(all="ignore"):
        for first in range(lags + 1):  # Gram-Schmidt, on all the series at once
            unit = columns[first] / np.linalg.norm(columns[first], axis=0)
            for later in range(first + 1, lags + 2):
                along = (unit * columns[later]).sum(axis=0)
                columns[later] = columns[later] - along * unit
        return len(rows), along / np.linalg.norm(columns[-1], axis=0) * np.sqrt(freedom)

"""An augmented Dickey-Fuller test, net of any terms, with a simulated p-value."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from mktbayes._utils.types import Floats, Ints
from mktbayes.panel import standardise_columns

MIN_RESIDUAL_DF = 10  # degrees of freedom


class UnitRoot(NamedTuple):
    periods: int  # in the test's regression
    statistic: float
    p_value: float


def unit_root_test(
    series: Floats, terms: Floats, period: Ints, lags: int, simulations: int, seed: int
) -> UnitRoot:
    """Test the residual of `series` on `terms` for a unit root. `period` is each row's, ascending.

    Published critical values allow for neither the terms nor gaps. So the p-value comes from
    simulated random walks, observed in the same periods and tested in the same way. The statistic
    and the p-value are NaN if there are too few rows, or if the terms fit exactly.
    """
    steps = np.random.default_rng(seed).normal(size=(len(period), simulations))
    walks = (steps * np.sqrt(np.diff(period, prepend=period[0]))[:, None]).cumsum(axis=0)
    basis = orth(standardise_columns(terms), 1e-9)
    scale = np.abs(series).max() or 1
    used, statistics = _dickey_fuller(np.column_stack([series / scale, walks]), basis, period, lags)
    p_value = np.mean(statistics <= statistics[0]) if np.isfinite(statistics[0]) else np.nan
    return UnitRoot(used, float(statistics[0]), float(p_value))


def _dickey_fuller(series: Floats, basis: Floats, period: Ints, lags: int) -> tuple[int, Floats]:
    """The number of rows used, and the t statistic of each column's residual from `basis`.

    `series` is row x series, and `basis` is orthonormal. Rows whose lags span a gap are left out.
    """
    level = series - basis @ (basis.T @ series)
    rows = np.arange(lags + 1, len(period))
    rows = rows[period[rows] - period[rows - lags - 1] == lags + 1]
    residual_df = len(rows) - lags - 1
    if residual_df - basis.shape[1] < MIN_RESIDUAL_DF or np.abs(level[:, 0]).max() < 1e-9:
        return len(rows), np.full(series.shape[1], np.nan)
    change = np.diff(level, axis=0, prepend=0)
    columns = [*(change[rows - lag] for lag in range(1, lags + 1)), level[rows - 1], change[rows]]
    # The lagged level is orthogonalised last, so the final projection, over the residual sd, is its
    # t statistic.
    with np.errstate(all="ignore"):
        for first in range(lags + 1):  # Gram-Schmidt, on all the series at once
            direction = columns[first] / np.linalg.norm(columns[first], axis=0)
            for later in range(first + 1, lags + 2):
                projection = (direction * columns[later]).sum(axis=0)
                columns[later] = columns[later] - projection * direction
        return len(rows), projection / np.linalg.norm(columns[-1], axis=0) * np.sqrt(residual_df)

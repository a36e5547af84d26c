"""One coefficient of a regression with unit and period fixed effects, and its clustered error."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.special import stdtr, stdtrit

from mktbayes._utils.types import Floats, Ints
from mktbayes.changepoint._data.observations import Observations
from mktbayes.changepoint._sampler.pooled import within_units
from mktbayes.panel import find_scaling, standardise_columns

ABSORBED = 1e-7  # a column with less than this share of its sd left has only rounding error
LEAST_CLUSTERS = 3  # the scores of two clusters are both zero, if one is the other's control


class Slope(NamedTuple):
    """Tests and intervals use Student's t, with one degree of freedom fewer than the clusters."""

    estimate: float
    se: float  # NaN if the clusters or the rows are too few to give one
    clusters: int
    # The inverse of the sum of the clusters' squared shares of the regressor's variation. It is
    # near one if a single cluster is treated, however many there are.
    effective_clusters: float

    def interval(self, prob: float) -> tuple[float, float]:
        half_width = float(stdtrit(self.clusters - 1, (1 + prob) / 2)) * self.se
        return self.estimate - half_width, self.estimate + half_width

    @property
    def p_value(self) -> float:
        return float(2 * stdtr(self.clusters - 1, -abs(self.estimate / self.se)))


def two_way_slope(
    obs: Observations, rows: Ints, regressor: Floats, instruments: Floats | None = None
) -> Slope | None:
    """The outcome's slope in `regressor` on `rows`, given the fixed effects and its terms.

    `regressor` and `instruments` cover all rows. It is None if nothing is left of either. Errors
    are clustered by group, or else by unit, with the factor G / (G - 1) * (N - 1) / (N - K). K
    omits the units' effects, which are nested in the clusters.
    """
    # A unit's only row is fitted exactly, and must not count toward N or G.
    rows = rows[np.bincount(obs.unit[rows])[obs.unit[rows]] > 1]
    if not len(rows):
        return None
    pair = np.column_stack([obs.response[rows], regressor[rows]])
    columns = [pair, obs.terms.values[rows], *([] if instruments is None else [instruments[rows]])]
    values = standardise_columns(np.hstack(columns))[:, 1:] / np.sqrt(len(rows))
    unit, period = (np.unique(key[rows], return_inverse=True)[1] for key in (obs.unit, obs.period))
    values, n_periods = _absorb(values, unit, period)

    terms = slice(2, 2 + len(obs.terms.names))
    controls = _basis(values[:, terms])
    values = np.delete(values, terms, axis=1)
    values -= controls @ (controls.T @ values)
    y, x = values[:, :2].T
    fitted = x
    if instruments is not None:
        excluded = _basis(values[:, 2:])
        fitted = excluded @ (excluded.T @ x)
    information = fitted @ fitted
    if information < ABSORBED**2:
        return None
    slope = fitted @ y / information

    cluster = obs.group.codes[obs.unit[rows]] if obs.group else unit
    count, n, k = len(np.unique(cluster)), len(rows), 2 + n_periods + controls.shape[1]
    se = np.nan
    if count >= LEAST_CLUSTERS and n > k + unit[-1]:
        scores = np.bincount(cluster, fitted * (y - slope * x))
        se = np.sqrt(count / (count - 1) * (n - 1) / (n - k) * (scores @ scores)) / information
    shares = np.bincount(cluster, fitted**2) / information
    y_spread, x_spread = find_scaling(pair).spread
    scale = y_spread / x_spread
    return Slope(
        float(slope * scale), float(se * scale) or np.nan, count, float(1 / (shares @ shares))
    )


def _absorb(values: Floats, unit: Ints, period: Ints) -> tuple[Floats, int]:
    """The residuals on dummies for unit and period, and how many of the periods' effects are free.

    Taking out each set of means in turn is right only in a balanced panel. This solves the
    periods' normal equations within units, which needs no matrix larger than period x period.
    """
    ones = np.ones(len(unit))
    present = csr_array((ones, (unit, period)))
    shared = present.T @ csr_array((ones / np.bincount(unit)[unit], (unit, period)))
    gram = np.diag(np.bincount(period)) - shared.toarray()
    # Each set of periods that units link together has one effect fixed at zero.
    free = np.ones(len(gram), bool)
    free[np.unique(connected_components(shared, directed=False)[1], return_index=True)[1]] = False
    within = within_units(values, unit)
    sums = csr_array((ones, (period, np.arange(len(unit))))) @ within
    effects = np.zeros_like(sums)
    effects[free] = solve(gram[np.ix_(free, free)], sums[free], assume_a="pos")
    return within - within_units(effects[period], unit), int(free.sum())


def _basis(values: Floats) -> Floats:
    """An orthonormal basis of what is left of columns that began with a norm of one."""
    values = values[:, np.linalg.norm(values, axis=0) > ABSORBED]
    if not values.size:
        return values
    columns, factor, _ = qr(values, mode="economic", pivoting=True)
    return np.asarray(columns[:, np.abs(np.diag(factor)) > ABSORBED])

"""The middle of a sandwich covariance, for errors that are correlated over space and time."""

import numbers
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mktbayes import _core
from mktbayes._utils.arguments import check_choice, whole_number
from mktbayes._utils.arrays import as_finite, as_floats, as_integers, number_close_integers
from mktbayes._utils.resources import resolve_cores
from mktbayes._utils.threads import map_threads
from mktbayes._utils.types import Floats, Ints
from mktbayes.kernels._neighbours import (
    independent_sites,
    number_rows,
    sites_by_coordinates,
    sites_by_distance,
    sites_by_label,
)

DistanceKernel = Literal["askey", "bartlett", "uniform"]
Metric = Literal["euclidean", "haversine"]
POWERS = {"askey": 2, "bartlett": 1, "uniform": 0}  # of 1 - distance / cutoff
# Blocks of sites depend on the data alone, so the number of threads cannot change the sum.
MAX_BLOCKS, SITES_PER_BLOCK = 32, 128


class Cells(NamedTuple):
    """The scores, summed by site and period. _core/models/hac/cells.pxi describes the fields."""

    time: Ints
    window: Ints
    first_run: Ints
    first_cell: Ints
    run_period: Ints
    values: Floats
    used: Ints


def spatial_hac(
    scores: ArrayLike,
    *,
    coords: ArrayLike | None = None,
    cutoff: float | None = None,
    kernel: DistanceKernel = "askey",
    metric: Metric = "euclidean",
    site: ArrayLike | None = None,
    time: ArrayLike | None = None,
    lags: int = 0,
    distances: Any = None,
    cores: int | None = None,
) -> Floats:
    """Sum k(distance / cutoff) w(time apart) s_i s_j' over all pairs of rows, unscaled.

    With no `coords`, `site` or `distances`, all rows are at one place. With no `time`, they are all
    in one period. With none of the four, each row is correlated with itself alone.

    Parameters
    ----------
    scores
        Rows x parameters, in any order. Several rows may share a place and a period.
    coords
        Rows x dimensions.
    cutoff
        The distance beyond which the weight is zero.
    kernel
        With r = distance / cutoff: "askey" is (1 - r)^2, "bartlett" 1 - r, and "uniform" 1. Only
        the first is sure to give a positive semi-definite sum in the plane or on the sphere.
    metric
        "haversine" takes (latitude, longitude) in degrees, and a cutoff in km.
    site
        A label for each row. Different sites are uncorrelated, unless there are `distances`.
    time, lags
        Each row's period, a whole number. Rows l periods apart weigh 1 - l / (lags + 1).
    distances
        In place of `coords`: a symmetric matrix whose rows `site` numbers from 0. A pair that a
        sparse matrix does not store is infinitely far apart, and a stored zero is a distance of 0.
    cores
        Threads to use, or None for all that are available. The result does not depend on it.

    Returns
    -------
    numpy.ndarray
        Parameters x parameters, symmetric. Negative eigenvalues are not repaired.

    Examples
    --------
    The first two rows are half a cutoff apart, so their product counts twice at a weight of 1/4:

    >>> import mktbayes as mb
    >>> mb.kernels.spatial_hac([1, 2, 3])
    array([[14.]])
    >>> mb.kernels.spatial_hac([1, 2, 3], coords=[0, 5, 100], cutoff=10)
    array([[15.]])
    """
    check_hac(coords, cutoff, kernel, metric, site, distances, lags)
    if whole_number("lags", lags, least=0) and time is None:
        raise ValueError("lags needs time, the period of each row")
    cores, values = resolve_cores(cores), as_floats("scores", scores)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or not values.size:
        raise ValueError(f"scores has shape {values.shape}, but must be rows x parameters")
    rows, columns = values.shape
    if coords is not None:
        site_number, neighbours = sites_by_coordinates(coords, rows, float(cutoff or 0), metric)
    elif distances is not None:
        site_number, neighbours = sites_by_distance(distances, site, rows)
    elif site is not None:
        site_number, neighbours = sites_by_label(site, rows)
    else:
        site_number, neighbours = independent_sites(
            np.arange(rows) if time is None else np.zeros(rows, np.int64)
        )
    neighbours = neighbours._replace(power=POWERS[kernel], cutoff=float(cutoff or 0))
    sites = len(neighbours.bounds)
    period = np.zeros(rows, np.int64) if time is None else as_integers("time", time, rows)
    cells = _fill_cells(values, site_number, sites, period, lags)

    blocks = min(MAX_BLOCKS, -(-sites // SITES_PER_BLOCK))
    edges, threads = np.arange(blocks + 1) * sites // blocks, min(cores, blocks)
    totals, add = np.zeros((blocks, *[cells.values.shape[1]] * 2)), _core.hac.add_blocks
    map_threads(
        lambda chosen: add(cells, neighbours, lags, edges, chosen, totals),
        [np.arange(thread, blocks, threads) for thread in range(threads)],
        threads,
    )
    if not np.isfinite(totals).all():  # cheaper than checking every score beforehand
        as_finite("scores", values, rows, columns)
        raise ValueError("the scores are so large that their products overflow")
    # Each pair of sites was visited once, and each site with itself at half weight.
    half: Floats = totals.sum(axis=0)[:columns, :columns]
    return half + half.T


def check_hac(
    coords: Any, cutoff: Any, kernel: Any, metric: Any, site: Any, distances: Any, lags: Any
) -> None:
    """Raise if these arguments of `spatial_hac` or `HAC` do not go together."""
    check_choice("kernel", kernel, *POWERS)
    check_choice("metric", metric, "euclidean", "haversine")
    if coords is not None and distances is not None:
        raise ValueError("Give coords or distances, not both.")
    if coords is not None and site is not None:
        raise ValueError(
            "Give coords or site, not both. With coords, the rows at one place are already a site."
        )
    if metric == "haversine" and coords is None:
        raise ValueError('metric="haversine" needs coords: latitude and longitude')
    if (cutoff is None) != (coords is None and distances is None):
        raise ValueError("cutoff goes with coords or distances: give both, or neither")
    if kernel == "uniform" and cutoff is None and lags:
        raise ValueError("kernel weighs distances alone. The weights over lags are Bartlett's.")
    if cutoff is not None:
        if isinstance(cutoff, bool) or not isinstance(cutoff, numbers.Real):
            raise TypeError(f"cutoff must be a number, not {cutoff!r}")
        if not float(cutoff) >= 0:
            raise ValueError(f"cutoff must be zero or more, not {cutoff}")


def _fill_cells(scores: Floats, site: Ints, sites: int, time: Ints, lags: int) -> Cells:
    """Sum the rows' scores by site and period, and find each period's window of lags."""
    core = _core.hac
    if not (numbered := number_close_integers(time)):
        number, first = number_rows(time)
        times, rank = np.unique(time[first], return_inverse=True)
        numbered = rank[number], times
    period, times = numbered
    cell_of: Ints
    first_run: Ints
    first_cell: Ints
    run_period: Ints
    if sites * len(times) <= 2 * len(site):  # every site gets every period, with no need to sort
        cell_of, first_run = site * len(times) + period, np.arange(sites + 1)
        first_cell, run_period = first_run * len(times), np.zeros(sites, np.int64)
    else:
        order = core.sort_rows(np.arange(len(site)), period, len(times))
        order = core.sort_rows(order, site, sites)
        cell_of, first_run, first_cell, run_period = core.find_runs(
            order, site, period, sites, len(times)
        )
    width = -(-scores.shape[1] // _core.LANES) * _core.LANES
    values = _core.cache_aligned((first_cell[-1], width), np.empty)
    used = np.zeros(len(values), np.uint8)
    core.add_rows(np.ascontiguousarray(scores), cell_of, values, used)
    # The cap keeps the window's ends within 64 bits.
    max_lag = min(int(lags), 1 << 60)
    window = np.searchsorted(times, times[:, None] + [-max_lag, max_lag + 1])
    return Cells(times, window, first_run, first_cell, run_period, values, used)

"""Each row's site, and where the HAC sum is to look for a site's neighbours.

A site is a place or a cluster. Each `sites_by_` function returns the rows' site numbers and the
`Neighbours` of those sites.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mktbayes import _core
from mktbayes._utils.arrays import as_finite, as_floats, as_integers
from mktbayes._utils.types import Floats, Ints

EARTH_RADIUS = 6371.0  # km
GRID_DIMS, GRID_CELLS = 3, 1 << 19  # at most, so that an octant's number fits in 63 bits
STRIP_CELLS = 8  # the width of the strips in which the grid is visited


class Neighbours(NamedTuple):
    """Each site's candidate neighbours. _core/models/hac/neighbours.pxi describes the fields."""

    bounds: Ints
    points: Floats
    partner: Ints = np.empty(0, np.int64)
    distance: Floats = np.empty(0)
    power: int = 0
    cutoff: float = 0.0
    search_radius: float = 0.0
    diameter: float = 0.0
    visit_order: Ints = np.empty(0, np.int64)  # of the sites. If empty, by their numbers


def number_rows(values: Any) -> tuple[Ints, Ints]:
    """Number the distinct rows of 8-byte values: each row's number, and each number's first row."""
    words = np.ascontiguousarray(values).view(np.uint64).reshape(len(values), -1)
    numbered: tuple[Ints, Ints] = _core.hac.number_rows(words)
    return numbered


def independent_sites(site: Ints) -> tuple[Ints, Neighbours]:
    """Sites without neighbours, as clusters are."""
    sites = int(site.max()) + 1
    return site, Neighbours(np.empty((sites, 0, 2), np.int64), np.empty((sites, 0)))


def sites_by_label(site: ArrayLike, rows: int) -> tuple[Ints, Neighbours]:
    """A site for each distinct label, correlated with no other."""
    labels = np.asarray(site)
    if labels.shape != (rows,):
        raise ValueError(f"site has shape {labels.shape}, but must have shape ({rows},)")
    if labels.dtype.kind in "biu":
        return independent_sites(number_rows(labels.astype(np.int64, copy=False))[0])
    if labels.dtype.kind == "f":  # rows are compared by their bits, and adding 0.0 makes -0.0 zero
        return independent_sites(number_rows(as_finite("site", labels, rows) + 0.0)[0])
    numbers: dict[Any, int] = {}
    numbered = np.array([numbers.setdefault(label, len(numbers)) for label in labels.tolist()])
    for label, number in numbers.items():
        if label is None or str(label == label) != "True":  # NaN, NaT, and pandas' NA
            raise ValueError(f"site is missing at index {(numbered == number).argmax()}")
    return independent_sites(numbered.astype(np.int64))


def sites_by_coordinates(
    coords: ArrayLike, rows: int, cutoff: float, metric: str
) -> tuple[Ints, Neighbours]:
    """A site for each distinct place.

    Sites are sorted into a grid whose cells are at least as wide as the cutoff. A site's neighbours
    then lie in its own cell or an adjacent one, so no list of pairs is ever made.
    """
    places = as_floats("coords", coords)
    places = places[:, None] if places.ndim == 1 else places
    places = as_finite("coords", places, rows, 2 if metric == "haversine" else None)
    if not places.shape[1]:
        raise ValueError("coords has no columns")
    site, first = number_rows(places)
    points, search_radius, diameter = places[first], cutoff, 0.0
    if metric == "haversine":
        points, diameter = _on_sphere(points, first), 2 * EARTH_RADIUS
        search_radius = diameter * math.sin(min(cutoff / diameter, math.pi / 2))
    search_radius *= 1 + 1e-9  # the cutoff itself is applied later, to the exact distance

    axes = np.array(points.T, order="C")
    axes -= axes.min(axis=1, keepdims=True)
    widest = np.argsort(-axes.max(axis=1), kind="stable")[:GRID_DIMS]
    cell_size = max(search_radius, axes.max() / GRID_CELLS, 1e-300) * (1 + 1e-6)
    halves = (axes[widest] / cell_size * 2).astype(np.int64)
    strides = (GRID_CELLS + 2) ** np.arange(len(widest), dtype=np.int64)[::-1]
    # Within a cell, sites go by their octant, so that consecutive ones share most neighbours.
    key = sum(axis * stride for axis, stride in zip(halves >> 1, strides, strict=True))
    order = np.argsort(8 * key + sum((a & 1) << j for j, a in enumerate(halves)), kind="stable")
    key = np.asarray(key)[order]
    # Three adjacent cells along the last axis make one range of sorted sites. Only later sites are
    # candidates, so that each pair is found once.
    moves = itertools.product((-1, 0, 1), repeat=len(widest) - 1)
    offsets = sorted(o for move in moves if (o := int(np.dot(move, strides[:-1]))) >= 0)
    bounds = np.empty((len(key), len(offsets), 2), np.int64)
    for i, offset in enumerate(offsets):
        bounds[:, i, 0] = np.searchsorted(key, key + offset - 1)
        bounds[:, i, 1] = np.searchsorted(key, key + offset + 1, "right")
    bounds[:, 0, 0] = np.arange(1, len(key) + 1)
    rank = np.empty(len(order), np.int64)
    rank[order] = np.arange(len(order))
    # Going down narrow strips of the grid keeps a site's neighbours in the cache.
    strip = key % (GRID_CELLS + 2) // STRIP_CELLS
    visit_order = np.argsort(strip, kind="stable").astype(np.int64)
    return rank[site], Neighbours(
        bounds,
        points[order],
        search_radius=search_radius,
        diameter=diameter,
        visit_order=visit_order,
    )


def _on_sphere(degrees: Floats, rows: Ints) -> Floats:
    """Points in three dimensions, in km, from (latitude, longitude). `rows` is for the error."""
    beyond = np.abs(degrees[:, 0]) > 90
    if beyond.any():
        raise ValueError(
            f"A latitude must lie between -90 and 90, but is {degrees[beyond][0, 0]} at index "
            f"{rows[beyond][0]}. coords are (latitude, longitude), in degrees."
        )
    latitude, longitude = np.radians(degrees[:, 0]), np.radians(degrees[:, 1] % 360)
    equatorial = np.cos(latitude) * [np.cos(longitude), np.sin(longitude)]
    return EARTH_RADIUS * np.column_stack([*equatorial, np.sin(latitude)])


def sites_by_distance(distances: Any, site: ArrayLike | None, rows: int) -> tuple[Ints, Neighbours]:
    """A site for each row of the user's matrix, with its later sites at a finite distance."""
    sites, (one, other, distance) = _stored_entries(distances)
    if site is None and sites != rows:
        raise ValueError(f"distances is for {sites} sites. Give each row's number in it as site.")
    number = np.arange(rows) if site is None else as_integers("site", site, rows)
    if number.min() < 0 or number.max() >= sites:
        raise ValueError(f"site must number the rows of distances, from 0 to {sites - 1}")
    if not (distance >= 0).all():
        at = (distance >= 0).argmin()
        raise ValueError(
            f"distances must not be negative or NaN, but is {distance[at]} at index "
            f"[{one[at]}, {other[at]}]. Give sites that are far apart an infinite distance."
        )
    if distance[one == other].any():
        raise ValueError("distances must be zero on its diagonal. Are they weights?")

    def triangle(low: Ints, high: Ints) -> tuple[Ints, Floats]:
        """The pairs with low < high, as sorted places in the flat matrix, and their distances."""
        chosen = np.flatnonzero((low < high) & np.isfinite(distance))
        pairs = low[chosen].astype(np.int64) * sites + high[chosen]
        order = np.argsort(pairs, kind="stable")
        return pairs[order], distance[chosen[order]]

    (pairs, upper), (mirrored, lower) = triangle(one, other), triangle(other, one)
    if not np.array_equal(pairs, mirrored) or not np.allclose(upper, lower, rtol=1e-9, atol=0):
        raise ValueError("distances must be symmetric. Average it with its transpose.")
    if (np.diff(pairs) == 0).any():
        raise ValueError("distances has two entries for one pair of sites")
    edges = np.searchsorted(pairs, np.arange(sites + 1) * sites)
    bounds = np.column_stack([edges[:-1], edges[1:]])[:, None]
    return number, Neighbours(bounds, np.empty((sites, 0)), pairs % sites, upper)


def _stored_entries(distances: Any) -> tuple[int, tuple[Ints, Ints, Floats]]:
    """The number of sites, and the (row, column, distance) of a dense or sparse matrix."""
    sparse = hasattr(distances, "tocoo")
    matrix: Any = distances.tocoo() if sparse else as_floats("distances", distances)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"distances has shape {matrix.shape}, but must be square")
    if sparse:
        return matrix.shape[0], (matrix.row, matrix.col, as_floats("distances", matrix.data))
    one, other = np.nonzero(matrix != np.inf)
    return len(matrix), (one, other, matrix[one, other])

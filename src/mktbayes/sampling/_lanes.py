"""Laying units out for a kernel: in bundles, one to a vector lane."""

import numpy as np
from numpy.typing import ArrayLike

from mktbayes._core import LANES
from mktbayes._utils.arrays import lexical_order
from mktbayes._utils.types import Floats, Ints


def bundle_units(order: Ints, lanes: int = LANES) -> Ints:
    """The unit at each bundle x lane, filled in this order, with -1 in an empty lane."""
    unit_at = np.full((-(-len(order) // lanes), lanes), -1, np.int64)
    unit_at.flat[: len(order)] = order
    return unit_at


def by_lane(values: Floats | Ints, unit_at: Ints) -> Floats:
    """Rearrange unit x value as bundle x value x lane, with zeros in the empty lanes."""
    at = unit_at.reshape(-1, LANES) if unit_at.ndim == 1 else unit_at
    return np.ascontiguousarray(np.where(at[..., None] >= 0, values[at], 0).swapaxes(1, 2))


def starts(lengths: ArrayLike) -> Ints:
    """The offset of each of consecutive segments with these lengths, and then the total."""
    return np.append(0, np.cumsum(lengths)).astype(np.int64)


def rank_within(group: Ints, *by: Ints) -> Ints:
    """Each element's rank in its group, from zero, ordered by `by` and then by position."""
    order = lexical_order([group, *by])
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order)) - starts(np.bincount(group))[group[order]]
    return rank

"""Laying units out for a kernel: four to a bundle, one to a vector lane."""

import numpy as np
from numpy.typing import ArrayLike

from mktbayes._core import LANES
from mktbayes._utils.types import Floats, Ints


def bundle_units(order: Ints) -> Ints:
    """bundle x lane: the units in this order, and -1 in an empty lane."""
    unit_at = np.full((-(-len(order) // LANES), LANES), -1, np.int64)
    unit_at.flat[: len(order)] = order
    return unit_at


def by_lane(values: Floats | Ints, unit_at: Ints) -> Floats:
    """unit x value -> bundle x value x lane, with zeros in the empty lanes."""
    at = unit_at.reshape(-1, LANES)
    return np.ascontiguousarray(np.where(at[..., None] >= 0, values[at], 0).swapaxes(1, 2))


def starts(lengths: ArrayLike) -> Ints:
    """Where each of these runs begins, and then where the last one ends."""
    return np.append(0, np.cumsum(lengths)).astype(np.int64)


def rank_within(group: Ints, *by: Ints) -> Ints:
    """Each element's place in its group, in the order of `by` and then of position."""
    order = np.lexsort([*by[::-1], group])
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order)) - starts(np.bincount(group))[group[order]]
    return rank

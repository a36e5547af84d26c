"""Checks on arrays that are given as arguments, and sorting by several of them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mktbayes._utils.types import Ints


def as_floats(name: str, value: ArrayLike) -> NDArray[np.float64]:
    """An aligned float64 array, copied only if need be. Masked values are refused."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked values. Fill them in, or leave them out.")
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    return np.require(array, np.float64, "A")


def as_finite(name: str, value: ArrayLike, *shape: int | None) -> NDArray[np.float64]:
    """A finite float64 array of this shape, in which None stands for any length."""
    array = as_floats(name, value)
    if array.ndim != len(shape) or any(
        n not in (None, m) for n, m in zip(shape, array.shape, strict=True)
    ):
        wanted = str(tuple("any" if n is None else n for n in shape)).replace("'", "")
        raise ValueError(f"{name} has shape {array.shape}, but must have shape {wanted}")
    if not np.isfinite(array).all():
        index = np.argwhere(~np.isfinite(array))[0].tolist()
        raise ValueError(f"{name} must be finite, but is {array[tuple(index)]} at index {index}")
    return array


def as_integers(name: str, value: ArrayLike, length: int) -> NDArray[np.int64]:
    """A contiguous int64 vector of this length. Floats pass if they are whole numbers."""
    array = np.asarray(value)
    if array.dtype.kind != "i" or array.shape != (length,):
        array = as_finite(name, value, length)
        if (array != np.round(array)).any():
            raise ValueError(f"{name} must hold whole numbers, not {array[array % 1 != 0][0]}")
    if max(-float(array.min()), float(array.max())) > 2**53:
        raise ValueError(f"{name} is too large to be a count. Number them 0, 1, 2 and so on.")
    return np.ascontiguousarray(array, np.int64)


def lexical_order(keys: Sequence[Any]) -> Ints:
    """The stable order by the first key, and then by the next.

    Whole numbers are packed into one, with the position, since one plain sort is much quicker.
    """
    size = len(keys[0])
    if size and all(key.dtype.kind in "bi" for key in keys):
        lows = [int(key.min()) for key in keys]
        spans = [int(key.max()) - low + 1 for key, low in zip(keys, lows, strict=True)]
        if math.prod(spans) << (bits := size.bit_length()) < 2**63:
            packed = np.zeros(size, np.int64)
            for key, low, span in zip(keys, lows, spans, strict=True):
                packed *= span
                packed += key
                packed -= low
            if (packed[1:] >= packed[:-1]).all():
                return np.arange(size)
            packed = packed << bits | np.arange(size)
            packed.sort()
            return packed & (1 << bits) - 1
    return np.lexsort(keys[::-1])


def number_close_integers(values: Ints) -> tuple[Ints, Ints] | None:
    """Each value's rank among the distinct ones, and those. None if they span more than they are.

    A table over their span is quicker than hashing or sorting.
    """
    if not len(values) or (span := int(values.max()) - (low := int(values.min()))) >= len(values):
        return None
    present, offsets = np.zeros(span + 1, bool), values - low
    present[offsets] = True
    ranks = offsets if present.all() else (np.cumsum(present) - 1)[offsets]
    return ranks, np.flatnonzero(present) + low

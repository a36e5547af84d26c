"""Helpers for turning a kernel's flat draws into labelled variables."""

from typing import Any, Literal, TypeVar

import numpy as np

from mktbayes._utils.types import Floats, Ints

# Name -> (dims, values) or (dims, values, attrs), as xarray.Dataset takes them.
Variables = dict[str, tuple[Any, ...]]
Size = TypeVar("Size", int, Ints)
DRAW = ("chain", "draw")


def triangle(size: Size) -> Size:
    """How many values a lower triangle has, with its diagonal."""
    return size * (size + 1) // 2


def unpack_lower(packed: Floats, size: int) -> Floats:
    """Symmetric matrices from their lower triangles, which run along the last axis by rows."""
    row, column = np.indices((size, size))
    high, low = np.maximum(row, column), np.minimum(row, column)
    return packed[..., triangle(high) + low]


def symmetric(
    dim: str, values: Floats, kind: Literal["covariance", "correlation"]
) -> tuple[Any, ...]:
    """A variable over (chain, draw, dim, dim_2), marked so that tables list each entry once."""
    return (*DRAW, dim, f"{dim}_2"), values, {"symmetric": kind}

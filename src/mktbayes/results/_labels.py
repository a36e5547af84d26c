"""Helpers for turning a kernel's flat draws into labelled variables."""

from typing import Any, Literal

import numpy as np

from mktbayes._types import Floats

# Name -> (dims, values) or (dims, values, attrs), as xarray.Dataset takes them.
Variables = dict[str, tuple[Any, ...]]


def unpack_lower(packed: Floats, size: int) -> Floats:
    """Symmetric matrices from their lower triangles, which run along the last axis by rows."""
    row, column = np.indices((size, size))
    high, low = np.maximum(row, column), np.minimum(row, column)
    return packed[..., high * (high + 1) // 2 + low]


def symmetric(
    dim: str, values: Floats, kind: Literal["covariance", "correlation"]
) -> tuple[Any, ...]:
    """A variable over (chain, draw, dim, dim_2), marked so that tables list each entry once."""
    return ("chain", "draw", dim, f"{dim}_2"), values, {"symmetric": kind}

"""Checks on the arrays that kernels are given."""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def as_floats(name: str, value: ArrayLike) -> NDArray[np.float64]:
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    return np.require(array, np.float64, "A")


def as_finite(name: str, value: ArrayLike, *shape: int | None) -> NDArray[np.float64]:
    """An array of this shape, in which None is any length."""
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

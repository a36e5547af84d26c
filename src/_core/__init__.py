"""The compiled core. It knows arrays only, and is private."""

import importlib
import importlib.util
import math
import os
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import cpu

LANES = 4
STREAM_WORDS = 16
LINE_BYTES = 128  # two of x86's cache lines, which it fetches in pairs


def load(name: str) -> ModuleType:
    """The build of a compiled module that suits this processor."""
    vector = f"{__name__}.{name}_avx2"
    portable = os.environ.get("MKTBAYES_PORTABLE", "0") not in ("", "0")
    if not portable and cpu.has_avx2() and importlib.util.find_spec(vector):
        return importlib.import_module(vector)
    return importlib.import_module(f"{__name__}.{name}")


def zero_lanes(shape: tuple[int, ...]) -> NDArray[np.float64]:
    """Zeros with a last axis of lanes, none of which straddles two cache lines."""
    return _aligned_zeros((*shape, LANES), np.dtype(np.float64))


def set_apart(array: NDArray[Any]) -> NDArray[Any]:
    """A copy on cache lines of its own. Threads that write to one line slow each other."""
    copy = _aligned_zeros(array.shape, array.dtype)
    copy[...] = array
    return copy


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    size, line = math.prod(shape), LINE_BYTES // dtype.itemsize
    spare = np.zeros(size + 2 * line, dtype)
    skip = -spare.ctypes.data // dtype.itemsize % line
    return spare[skip : skip + size].reshape(shape)

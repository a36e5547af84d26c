"""The compiled core. It knows arrays only, and is private."""

import importlib
import importlib.util
import math
import os
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from . import cpu

LANES = 4
STREAM_WORDS = 16


def load(name: str) -> ModuleType:
    """The build of a compiled module that suits this processor."""
    vector = f"{__name__}.{name}_avx2"
    portable = os.environ.get("MKTBAYES_PORTABLE", "0") not in ("", "0")
    if not portable and cpu.has_avx2() and importlib.util.find_spec(vector):
        return importlib.import_module(vector)
    return importlib.import_module(f"{__name__}.{name}")


def zero_lanes(shape: tuple[int, ...]) -> NDArray[np.float64]:
    """Zeros with a last axis of lanes, none of which straddles two cache lines."""
    size = math.prod(shape) * LANES
    spare = np.zeros(size + LANES)
    skip = -spare.ctypes.data // spare.itemsize % LANES
    return spare[skip : skip + size].reshape(*shape, LANES)

"""The compiled core. It knows arrays only, and is private.

Each compiled module is built twice on x86-64, with and without AVX2, and a few with AVX-512 too. An
attribute such as `_core.tobit` is the build that suits this processor, so look it up at each call.
"""

import importlib
import importlib.util
import math
import os
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mktbayes._core.simd import cpu

__all__ = [
    "LANES", "LINE_BYTES", "MOST_LANES", "STREAM_WORDS", "build_for", "cache_aligned",
    "cache_aligned_copy", "changepoint", "changepoint_marginal", "cpu", "error_correction",
    "error_correction_own", "hac", "most_lanes", "probes", "strategic", "supply", "tobit",
    "tobit_expectations", "tobit_likelihood", "variates", "zero_lanes",
]  # fmt: skip

LANES = 4
MOST_LANES = 8  # in the AVX-512 build of a module that has one
STREAM_WORDS = 16
LINE_BYTES = 128  # two of x86's cache lines, which it fetches in pairs


# Where each compiled module is. The imports below say the same to the type checker.
_MODULES = {
    "changepoint": "models.changepoint.sweep",
    "changepoint_marginal": "models.changepoint.marginal.likelihood",
    "error_correction": "models.error_correction.sweep",
    "error_correction_own": "models.error_correction.own.sweep",
    "hac": "models.hac.sums",
    "probes": "simd.probes",
    "strategic": "models.strategic.game",
    "supply": "models.supply.sweep",
    "tobit": "models.tobit.sweep",
    "tobit_expectations": "models.tobit.expectations",
    "tobit_likelihood": "models.tobit.likelihood",
    "variates": "rng.variates",
}
# These read arrays whose last axis is the lanes, so a caller who has eight asks `build_for`.
_READ_LANES = ("error_correction", "error_correction_own", "tobit")

if TYPE_CHECKING:
    from mktbayes._core.models.changepoint import sweep as changepoint
    from mktbayes._core.models.changepoint.marginal import likelihood as changepoint_marginal
    from mktbayes._core.models.error_correction import sweep as error_correction
    from mktbayes._core.models.error_correction.own import sweep as error_correction_own
    from mktbayes._core.models.hac import sums as hac
    from mktbayes._core.models.strategic import game as strategic
    from mktbayes._core.models.supply import sweep as supply
    from mktbayes._core.models.tobit import expectations as tobit_expectations
    from mktbayes._core.models.tobit import likelihood as tobit_likelihood
    from mktbayes._core.models.tobit import sweep as tobit
    from mktbayes._core.rng import variates
    from mktbayes._core.simd import probes
else:

    def __getattr__(name: str) -> ModuleType:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return build_for(name, LANES if name in _READ_LANES else most_lanes())


def most_lanes() -> int:
    """How many this processor and this installation have, unless the environment says fewer."""
    barred = _is_set("MKTBAYES_PORTABLE") or _is_set("MKTBAYES_NO_AVX512")
    built = cpu.has_avx512() and not barred and _find(_MODULES["variates"], "_avx512")
    return MOST_LANES if built else LANES


def build_for(name: str, lanes: int) -> Any:
    """The quickest build of a module that has up to so many lanes."""
    module, avx2 = _MODULES[name], cpu.has_avx2() and not _is_set("MKTBAYES_PORTABLE")
    wide = lanes > LANES and _find(module, "_avx512")
    return wide or (avx2 and _find(module, "_avx2")) or _find(module, "")


def _is_set(variable: str) -> bool:
    return os.environ.get(variable, "0") not in ("", "0")


@cache
def _find(module: str, suffix: str) -> ModuleType | None:
    name = f"{__name__}.{module}{suffix}"
    return importlib.import_module(name) if not suffix or importlib.util.find_spec(name) else None


def zero_lanes(shape: tuple[int, ...], lanes: int = LANES) -> NDArray[np.float64]:
    """Zeros with a last axis of lanes, none of which straddles two cache lines."""
    return cache_aligned((*shape, lanes), np.zeros)


def cache_aligned_copy(array: NDArray[Any]) -> NDArray[Any]:
    """A copy on cache lines of its own. Threads that write to one line slow each other."""
    copy = cache_aligned(array.shape, np.zeros, array.dtype)
    copy[...] = array
    return copy


def cache_aligned(shape: tuple[int, ...], make: Any, kind: Any = np.float64) -> NDArray[Any]:
    """An array from `np.zeros` or `np.empty`, on cache lines of its own."""
    dtype = np.dtype(kind)
    size, line = math.prod(shape), LINE_BYTES // dtype.itemsize
    spare: NDArray[Any] = make(size + 2 * line, dtype)
    skip = -spare.ctypes.data // dtype.itemsize % line
    return spare[skip : skip + size].reshape(shape)

"""The compiled core. It knows arrays only, and is private."""

import importlib
import importlib.util
import os
from types import ModuleType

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

"""Compiled estimators for the econometrics of marketing competition."""

import importlib
from typing import TYPE_CHECKING, Any

from mktbayes._utils.errors import (
    ConvergenceWarning,
    CovarianceWarning,
    DataError,
    DataWarning,
    ExecutorError,
    IdentificationWarning,
    InterruptedWarning,
    SamplingError,
    StorageError,
    StorageWarning,
)
from mktbayes._utils.version import __version__

if TYPE_CHECKING:
    from mktbayes import (
        changepoint,
        error_correction,
        evidence,
        kernels,
        priors,
        strategic,
        supply,
        tobit,
    )
    from mktbayes._io.load import load
    from mktbayes._io.merge import merge
    from mktbayes.changepoint import ChangepointSEM
    from mktbayes.error_correction import HierarchicalECM
    from mktbayes.evidence import compare
    from mktbayes.regression import HAC, Estimates
    from mktbayes.results import Fit
    from mktbayes.sampling import Progress, Stop
    from mktbayes.strategic import StrategicProbit
    from mktbayes.supply import CobbDouglas, MonopolyPricing
    from mktbayes.tobit import MultivariateProbit, MultivariateTobit

__all__ = [
    "HAC",
    "ChangepointSEM",
    "CobbDouglas",
    "ConvergenceWarning",
    "CovarianceWarning",
    "DataError",
    "DataWarning",
    "Estimates",
    "ExecutorError",
    "Fit",
    "HierarchicalECM",
    "IdentificationWarning",
    "InterruptedWarning",
    "MonopolyPricing",
    "MultivariateProbit",
    "MultivariateTobit",
    "Progress",
    "SamplingError",
    "Stop",
    "StorageError",
    "StorageWarning",
    "StrategicProbit",
    "__version__",
    "changepoint",
    "compare",
    "error_correction",
    "evidence",
    "get_include",
    "kernels",
    "load",
    "merge",
    "priors",
    "strategic",
    "supply",
    "tobit",
]

# Loaded on first use, so that mktbayes.kernels brings in neither pandas nor xarray.
_MODULE_OF = {
    "ChangepointSEM": "changepoint",
    "CobbDouglas": "supply",
    "Estimates": "regression",
    "Fit": "results",
    "HAC": "regression",
    "HierarchicalECM": "error_correction",
    "MonopolyPricing": "supply",
    "MultivariateProbit": "tobit",
    "MultivariateTobit": "tobit",
    "Progress": "sampling",
    "Stop": "sampling",
    "StrategicProbit": "strategic",
    "compare": "evidence",
    "load": "_io.load",
    "merge": "_io.merge",
}


def get_include() -> str:
    """The folder that Cython and the C compiler need, to cimport `mktbayes_random`.

    Returns
    -------
    str
        The path to add to an extension's `include_dirs` and to Cython's `include_path`.

    Examples
    --------
    >>> import mktbayes as mb
    >>> from pathlib import Path
    >>> Path(mb.get_include(), "mktbayes_random.pxd").exists()
    True
    """
    return str(importlib.import_module(f"{__name__}._core").__path__[0])


def __getattr__(name: str) -> Any:
    if name in _MODULE_OF:
        return getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)

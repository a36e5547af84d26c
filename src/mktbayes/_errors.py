"""The package's errors and warnings."""

import inspect
import warnings
from typing import Any


class DataError(ValueError):
    """The table cannot be fitted. The message names the column, the first rows and the remedy."""


class SamplingError(RuntimeError):
    """A chain met a bad number. `fit` holds the draws made before it, or is None."""

    fit: Any = None


class ConvergenceWarning(UserWarning):
    """Chains disagree or hold too few effective draws, or an optimiser found no sound maximum."""


class IdentificationWarning(UserWarning):
    """The data say little about part of the model, which leans on its priors or its form."""


class DataWarning(UserWarning):
    """Rows were left out, as `missing="drop"` asked, or may not mean what they are taken to."""


class CovarianceWarning(UserWarning):
    """A covariance had to be repaired, or rests on too little to give standard errors."""


class InterruptedWarning(UserWarning):
    """Sampling was interrupted, and the fit holds fewer draws than were asked for."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("mktbayes."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)

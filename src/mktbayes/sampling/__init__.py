"""The chain engine. Internal, but for `Progress`: the families use it."""

from mktbayes.sampling._blas import one_blas_thread
from mktbayes.sampling._blocks import find_blocks
from mktbayes.sampling._chain import Chain, Kernel, Sampler, State
from mktbayes.sampling._covariance import CovariancePrior, covariance_prior, start_covariance
from mktbayes.sampling._progress import Progress, ProgressOption
from mktbayes.sampling._record import Record
from mktbayes.sampling._run import Run, run_chains
from mktbayes.sampling._settings import Settings, check_settings

__all__ = [
    "Chain",
    "CovariancePrior",
    "Kernel",
    "Progress",
    "ProgressOption",
    "Record",
    "Run",
    "Sampler",
    "Settings",
    "State",
    "check_settings",
    "covariance_prior",
    "find_blocks",
    "one_blas_thread",
    "run_chains",
    "start_covariance",
]

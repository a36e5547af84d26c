"""Point estimates with sandwich errors. Internal, but for `HAC` and `Estimates`."""

from mktbayes.regression._covariance import HAC, Cov, Curvature, check_cov, hac_arguments
from mktbayes.regression._estimates import Estimates
from mktbayes.regression._least_squares import LinearEstimates
from mktbayes.regression._sample import Sample, Standard, standard_design

__all__ = [
    "HAC",
    "Cov",
    "Curvature",
    "Estimates",
    "LinearEstimates",
    "Sample",
    "Standard",
    "check_cov",
    "hac_arguments",
    "standard_design",
]

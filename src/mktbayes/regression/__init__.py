"""Point estimates with sandwich errors. Internal, but for `HAC` and `Estimates`."""

from mktbayes.regression._covariance import HAC, Cov, Curvature, check_cov, hac_arguments
from mktbayes.regression._estimates import Estimates
from mktbayes.regression._least_squares import LinearEstimates
from mktbayes.regression._sample import Sample, Standard, standard_design
from mktbayes.regression._series import SeriesEstimates, count_moments
from mktbayes.regression._unit_root import UnitRoot, unit_root_test

__all__ = [
    "HAC",
    "Cov",
    "Curvature",
    "Estimates",
    "LinearEstimates",
    "Sample",
    "SeriesEstimates",
    "Standard",
    "UnitRoot",
    "check_cov",
    "count_moments",
    "hac_arguments",
    "standard_design",
    "unit_root_test",
]

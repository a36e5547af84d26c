"""The compiled pieces, for other packages: NumPy arrays in, NumPy arrays out."""

# The names that are imported as themselves are for the families, and are not public.
from mktbayes.kernels._changepoint import changepoint_probabilities
from mktbayes.kernels._equilibrium import alpha_range as alpha_range
from mktbayes.kernels._equilibrium import equilibrium
from mktbayes.kernels._hac import DistanceKernel as DistanceKernel
from mktbayes.kernels._hac import Metric as Metric
from mktbayes.kernels._hac import check_hac as check_hac
from mktbayes.kernels._hac import spatial_hac
from mktbayes.kernels._truncated import truncated_normal

__all__ = ["changepoint_probabilities", "equilibrium", "spatial_hac", "truncated_normal"]

"""The compiled pieces, for other packages: NumPy arrays in, NumPy arrays out."""

from mktbayes.kernels._changepoint import changepoint_probabilities
from mktbayes.kernels._equilibrium import equilibrium
from mktbayes.kernels._hac import spatial_hac
from mktbayes.kernels._truncated import truncated_normal

__all__ = ["changepoint_probabilities", "equilibrium", "spatial_hac", "truncated_normal"]

"""Labelled draws and what is made of them. Internal, but for `Fit`: the families use it."""

from mktbayes.results._diagnostics import check_convergence, scalars
from mktbayes.results._fit import Draws, Fit
from mktbayes.results._labels import Variables, symmetric, unpack_lower
from mktbayes.results._plots import new_axes
from mktbayes.results._tables import starred

__all__ = [
    "Draws",
    "Fit",
    "Variables",
    "check_convergence",
    "new_axes",
    "scalars",
    "starred",
    "symmetric",
    "unpack_lower",
]

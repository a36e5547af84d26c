"""Labelled draws and what is made of them. Internal, but for `Fit`: the families use it."""

from mktbayes.results._diagnostics import check_convergence, scalars
from mktbayes.results._fit import Draws, Fit
from mktbayes.results._labels import Variables, symmetric, unpack_lower

__all__ = ["Draws", "Fit", "Variables", "check_convergence", "scalars", "symmetric", "unpack_lower"]

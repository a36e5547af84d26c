"""`Fit`, with its summaries, diagnostics, plots and file. All but `Fit` is internal."""

from mktbayes.results._arrays import central_interval, flat, require_unit_draws, row_blocks
from mktbayes.results._diagnostics import (
    check_convergence,
    ess,
    hdis,
    leave_one_out,
    meets_targets,
    r_hat,
    scalars,
)
from mktbayes.results._fit import Draws, Fit
from mktbayes.results._labels import DRAW, Variables, symmetric, triangle, unpack_lower
from mktbayes.results._netcdf import read_fit
from mktbayes.results._plots import integer_ticks, panels, title, zero_line
from mktbayes.results._tables import starred, with_keys

__all__ = [
    "DRAW",
    "Draws",
    "Fit",
    "Variables",
    "central_interval",
    "check_convergence",
    "ess",
    "flat",
    "hdis",
    "integer_ticks",
    "leave_one_out",
    "meets_targets",
    "panels",
    "r_hat",
    "read_fit",
    "require_unit_draws",
    "row_blocks",
    "scalars",
    "starred",
    "symmetric",
    "title",
    "triangle",
    "unpack_lower",
    "with_keys",
    "zero_line",
]

"""`Fit`, with its summaries, checks, plots and file. All but `Fit` is internal."""

from mktbayes.results._arrays import central_interval, flat, row_blocks
from mktbayes.results._checks import findings
from mktbayes.results._checks.findings import Finding
from mktbayes.results._checks.forecasts import score_forecasts
from mktbayes.results._checks.hooks import (
    Points,
    Prediction,
    Request,
    Response,
    check_size,
    normal_log_density,
)
from mktbayes.results._checks.methods import DRAWS_TO_DIAGNOSE, DRAWS_TO_PLOT, ROWS_TO_DIAGNOSE
from mktbayes.results._checks.plots import plot_responses
from mktbayes.results._checks.pointwise import PARETO_LIMIT
from mktbayes.results._checks.predictive import check_response
from mktbayes.results._checks.statistics import Block, Statistic, compare_statistics, group_rows
from mktbayes.results._diagnostics import (
    check_convergence,
    ess,
    hdis,
    meets_targets,
    r_hat,
    scalars,
    warn_if_far_apart,
)
from mktbayes.results._display.overview import Overview, arguments
from mktbayes.results._display.report import Section, predictive_section, write_report
from mktbayes.results._fit import Draws, Fit, require_unit_draws
from mktbayes.results._labels import DRAW, Variables, symmetric, triangle, unpack_lower
from mktbayes.results._netcdf import Contents, read_fit, write_fit
from mktbayes.results._plots import integer_ticks, panels, title, zero_line
from mktbayes.results._tables import (
    describe_change,
    estimates_for_readers,
    for_readers,
    starred,
    with_keys,
)

__all__ = [
    "DRAW",
    "DRAWS_TO_DIAGNOSE",
    "DRAWS_TO_PLOT",
    "PARETO_LIMIT",
    "ROWS_TO_DIAGNOSE",
    "Block",
    "Contents",
    "Draws",
    "Finding",
    "Fit",
    "Overview",
    "Points",
    "Prediction",
    "Request",
    "Response",
    "Section",
    "Statistic",
    "Variables",
    "arguments",
    "central_interval",
    "check_convergence",
    "check_response",
    "check_size",
    "compare_statistics",
    "describe_change",
    "ess",
    "estimates_for_readers",
    "findings",
    "flat",
    "for_readers",
    "group_rows",
    "hdis",
    "integer_ticks",
    "meets_targets",
    "normal_log_density",
    "panels",
    "plot_responses",
    "predictive_section",
    "r_hat",
    "read_fit",
    "require_unit_draws",
    "row_blocks",
    "scalars",
    "score_forecasts",
    "starred",
    "symmetric",
    "title",
    "triangle",
    "unpack_lower",
    "warn_if_far_apart",
    "with_keys",
    "write_fit",
    "write_report",
    "zero_line",
]

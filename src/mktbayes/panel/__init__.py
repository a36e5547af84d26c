"""From a user's table to checked arrays. Internal: the families use it."""

from mktbayes.panel._allowed import untrusted_formulas
from mktbayes.panel._calendar import Calendar, find_calendar, read_times
from mktbayes.panel._collinearity import check_rank, find_redundant
from mktbayes.panel._columns import column_names, has_column
from mktbayes.panel._expressions import Expression, called, column_of
from mktbayes.panel._fingerprint import fingerprint
from mktbayes.panel._formula import (
    INTERCEPT,
    Design,
    Equation,
    Terms,
    parse_equation,
    read_numbers,
    widen,
)
from mktbayes.panel._keys import Key, check_unique, encode_key, find_known, sort_order, unit_rows
from mktbayes.panel._new_units import screen_moderators
from mktbayes.panel._scaling import (
    Scaling,
    find_scaling,
    self_standardised,
    standardise,
    varies,
    with_constant,
)
from mktbayes.panel._table import Missing, Table, resolve_missing

__all__ = [
    "INTERCEPT",
    "Calendar",
    "Design",
    "Equation",
    "Expression",
    "Key",
    "Missing",
    "Scaling",
    "Table",
    "Terms",
    "called",
    "check_rank",
    "check_unique",
    "column_names",
    "column_of",
    "encode_key",
    "find_calendar",
    "find_known",
    "find_redundant",
    "find_scaling",
    "fingerprint",
    "has_column",
    "parse_equation",
    "read_numbers",
    "read_times",
    "resolve_missing",
    "screen_moderators",
    "self_standardised",
    "sort_order",
    "standardise",
    "unit_rows",
    "untrusted_formulas",
    "varies",
    "widen",
    "with_constant",
]

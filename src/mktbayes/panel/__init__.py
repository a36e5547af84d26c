"""From a user's table to checked arrays. Internal: the families use it.

Reading the table:

- `_table.py`: `Table`, the columns that a model reads. It drops or refuses bad rows.
- `_columns.py`: one column of a pandas, polars or pyarrow table.
- `_keys.py`, `_calendar.py`: key columns as integer codes, and times as period numbers.
- `_text.py`: numbers and dates held as text, and labels that are spelt in two ways.
- `_new_units.py`: the moderators of units that a fit did not see.
- `_scaling.py`: standardising a design matrix.
- `_fingerprint.py`: hashes of a table, by which checkpoints and `merge` recognise it.

A formula is checked in five steps. The first two need no data, and run when the model is built.

1. Its syntax, in `_formula/parsing.py`: it has the expected form, and keeps its intercept.
2. The Python in each factor (one part of a term, such as `log(x)` in `log(x):z`), in
   `_formula/expressions.py`: listed functions that read other rows, such as `shift`, are refused. A
   formula from a saved fit may use only what `_formula/allowlist.py` lists.
3. The columns that it reads, in `_formula/inputs.py`: their types suit what is done with them.
4. Its values, in `_formula/terms.py`: `Terms.screen` drops or refuses rows that are missing or not
   finite, and `Terms.design` builds the design matrix. The family then passes that to `check_rank`,
   in `_collinearity.py`.
5. For predictions, the new rows, in `_formula/new_rows.py`: they are coded as the fitted ones were.
"""

from mktbayes.panel._calendar import Calendar, find_calendar, read_times
from mktbayes.panel._collinearity import check_rank, find_redundant
from mktbayes.panel._columns import column_names, has_column
from mktbayes.panel._fingerprint import fingerprint
from mktbayes.panel._formula.allowlist import untrusted_formulas
from mktbayes.panel._formula.expressions import Expression, called_name, column_of
from mktbayes.panel._formula.inputs import widen
from mktbayes.panel._formula.terms import (
    INTERCEPT,
    Design,
    Equation,
    Terms,
    parse_equation,
    read_numbers,
)
from mktbayes.panel._keys import Key, check_unique, encode_key, find_known, sort_order, unit_rows
from mktbayes.panel._new_units import screen_moderators
from mktbayes.panel._scaling import (
    Scaling,
    find_scaling,
    standardise,
    standardise_columns,
    varies,
    with_constant,
)
from mktbayes.panel._table import Missing, Table, resolve_missing
from mktbayes.panel._text import check_spelling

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
    "called_name",
    "check_rank",
    "check_spelling",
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
    "sort_order",
    "standardise",
    "standardise_columns",
    "unit_rows",
    "untrusted_formulas",
    "varies",
    "widen",
    "with_constant",
]

"""The columns that a formula reads: checking their types, and widening them for arithmetic."""

import re

import numpy as np
import pandas as pd

from mktbayes._utils.errors import DataError
from mktbayes._utils.types import Ints
from mktbayes.panel._formula.expressions import Expression
from mktbayes.panel._stored import refuse
from mktbayes.panel._table import Table
from mktbayes.panel._text import DATE, check_comparison, how_to_convert, look_like_numbers

TIME_TYPES = ("date", "time", "period")  # how pandas' names for these types begin
TRAILING_MINUS = re.compile(r"\s*\d[\d.,]*-\s*")  # as accounting systems write it


def input_frame(
    table: Table, expressions: list[Expression], rows: Ints, categories_allowed: bool
) -> pd.DataFrame:
    """The columns that the expressions read, at `rows`, checked and in 64-bit types.

    `categories_allowed` is False for a response. It decides whether an error suggests C().
    """
    names = dict.fromkeys(name for expression in expressions for name in expression.variables)
    run = _as_slice(rows)
    columns = {name: _read(table, name, rows, run) for name in names}
    frame = pd.DataFrame(columns, index=pd.RangeIndex(len(rows)), copy=False)
    frame.columns = pd.Index(list(names), dtype=object)  # quicker to look up than Arrow's text
    for expression in expressions:
        for name in expression.numeric_variables:
            _refuse_false_categories(table, name, columns[name], rows, categories_allowed)
        for name, constant, ordered in expression.comparisons:
            check_comparison(name, frame[name], constant, ordered)
        if expression.adds_truth_values(frame):
            raise DataError(f"{expression.text!r} adds truth values, which means 'or'. Use 1 * x.")
    return frame


def _as_slice(rows: Ints) -> slice | None:
    """If the rows are consecutive, as in a sorted table."""
    consecutive = len(rows) and rows[-1] - rows[0] == len(rows) - 1 and (rows[1:] > rows[:-1]).all()
    return slice(rows[0], rows[-1] + 1) if consecutive else None


def _read(table: Table, name: str, rows: Ints, run: slice | None) -> pd.Series:
    if run is None or table.columns[name].dtype != np.float64:
        return widen(table.take(name, rows))
    view = table.columns[name].to_numpy()[run]
    view.flags.writeable = False  # it is the user's own memory
    return pd.Series(view, copy=False)


def widen(column: pd.Series) -> pd.Series:
    """Numbers in 64 bits, and text as Python objects.

    Narrow and unsigned numbers would overflow or round inside I(age**2) or I(a - b).
    """
    kind = column.dtype.kind
    if isinstance(column.dtype, pd.StringDtype):
        return column.astype(object)
    if kind in "iu":
        return column.astype(np.int64 if column.empty or column.max() < 2**63 else float)
    numbers = ("integer", "mixed-integer-float", "decimal")
    if kind == "f" or (column.dtype == object and pd.api.types.infer_dtype(column) in numbers):
        return column if column.dtype == np.float64 else column.astype(float)
    return column


def _refuse_false_categories(
    table: Table, name: str, column: pd.Series, rows: Ints, categories_allowed: bool
) -> None:
    """Refuse dates, and numbers held as text, which formulaic would code as categories."""
    if column.dtype.kind in "biuf":
        return
    otherwise = f", or write C({name}) if they are labels." if categories_allowed else "."
    codes, values = pd.factorize(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        # Trust a categorical unless its labels have punctuation, as "3.20" has: some file readers
        # turn any text into a categorical.
        values = pd.Index(np.asarray(values))
        if all(not isinstance(value, str) or value.isalnum() for value in values):
            return
    elif pd.api.types.infer_dtype(column).startswith(TIME_TYPES) or (
        len(values) and all(DATE.fullmatch(str(value)) for value in values)
    ):
        raise DataError(
            f"{name!r} holds dates or durations. Turn them into numbers, such as weeks since the "
            f"start{otherwise}"
        )
    negative = next(filter(TRAILING_MINUS.fullmatch, map(str, values)), None)
    if negative and look_like_numbers(values.astype(str).str.rstrip("- ")).all():
        refuse(
            f"{name!r} holds numbers as text, with the minus last, as in {negative!r}. Convert "
            'them with pandas.to_numeric(column.str.replace(r"(.*)-", r"-\\1", regex=True))'
            + otherwise
        )
    value_is_number = look_like_numbers(values)
    row_is_number = value_is_number[codes]
    if 2 * row_is_number.sum() > len(row_is_number) or value_is_number.sum() > max(
        10, 0.8 * len(value_is_number)
    ):
        if not row_is_number.all():
            text = column[~row_is_number].iloc[0]
            problem = f"{name!r} is mostly numbers, but has text such as {text!r}"
            table.reject(
                rows[~row_is_number], problem, f"Correct those, or make them null{otherwise}"
            )
        example, advice = how_to_convert(values)
        raise DataError(f"{name!r} holds numbers as text, such as {example!r}. {advice}{otherwise}")

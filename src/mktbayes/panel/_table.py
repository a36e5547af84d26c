"""The columns that a model reads, the rows that were dropped, and errors that name bad rows."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from mktbayes._utils.arguments import check_choice
from mktbayes._utils.errors import DataError, DataWarning, warn
from mktbayes._utils.types import Bools, Ints
from mktbayes.panel._columns import blank_rows, every_column, read_column, take, without_blanks
from mktbayes.panel._misread import warn_if_shifted
from mktbayes.panel._stored import from_version_1
from mktbayes.panel._text import check_spelling

Missing = Literal["raise", "drop"]
ROWS_NAMED = 3  # in a message


def resolve_missing(given: Missing | None, default: Missing) -> Missing:
    """A call's `missing=`, or else its model's."""
    missing = default if given is None else given
    check_choice("missing", missing, "raise", "drop")
    return missing


class Table:
    """A view of the user's table, which is never changed.

    Rows are identified by position. `kept` marks those that are neither empty nor dropped, and
    `dropped` counts the dropped by reason. Messages read "<problem> in <these rows>. <remedy>".
    """

    def __init__(
        self, data: Any, keys: Sequence[str], columns: Iterable[str], missing: Missing
    ) -> None:
        self.keys = list(keys)
        self.missing = missing
        columns = list(columns)
        self.labels_only = [key for key in keys if key not in columns]  # no formula reads these
        self.columns = {name: read_column(data, name) for name in dict.fromkeys([*keys, *columns])}
        self.index = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(len(data))
        self.kept = np.ones(len(self.index), dtype=bool)
        self.dropped: Counter[str] = Counter()
        if isinstance(data, pd.DataFrame):
            warn_if_shifted(data)
        self._ignore_empty_rows(data)
        if not self.kept.any():
            raise DataError("The table has no rows.")
        for key in self.keys:
            check_spelling(key, self.columns[key])

    def _ignore_empty_rows(self, data: Any) -> None:
        """Rows that are empty in every column, as spreadsheets leave them, are not data."""
        numbers_first = sorted(self.columns.values(), key=lambda column: column.dtype.kind == "O")
        blank = blank_rows(numbers_first)
        if len(blank) and not from_version_1():
            empty = blank_rows(every_column(data), blank)
            self.kept[empty] = False
            # A saved table has these columns alone, and must be read the same way again.
            self.columns = {n: without_blanks(values, blank) for n, values in self.columns.items()}

    @property
    def rows(self) -> Ints:
        """The rows that have not been dropped."""
        return np.flatnonzero(self.kept)

    def take(self, name: str, rows: Ints) -> pd.Series:
        """A column's values at `rows`."""
        return take(self.columns[name], rows)

    def key_frame(self, rows: Ints) -> pd.DataFrame:
        """The rows' keys, with the table's own index."""
        keys = pd.DataFrame({key: self.take(key, rows) for key in self.keys})
        return keys.set_axis(self.index[rows])

    def frame(self) -> pd.DataFrame:
        """All that was read, with the dropped rows. It shares memory if pandas copies on write."""
        frame = pd.DataFrame(self.columns, copy=False)
        frame.index = self.index
        return frame

    def reject(self, rows: Ints, problem: str, remedy: str) -> None:
        """Raise if there are any `rows`."""
        if len(rows):
            raise DataError(self.message(rows, problem, remedy))

    def warn(self, rows: Ints, problem: str, remedy: str) -> None:
        """Warn if there are any `rows`."""
        if len(rows):
            warn(self.message(rows, problem, remedy), DataWarning)

    def drop(self, rows: Ints, problem: str, remedy: str) -> None:
        """Drop `rows` if the user asked for that, and otherwise reject them."""
        rows = rows[self.kept[rows]]
        if self.missing == "raise":
            self.reject(rows, problem, f'{remedy}, or pass missing="drop" to leave such rows out.')
        elif len(rows):
            self.kept[rows] = False
            self.dropped[problem] += len(rows)
            if not self.kept.any():
                raise DataError(f"No rows are left after dropping: {self._reasons()}.")

    def drop_missing(
        self, names: Iterable[str], rows: Ints, where: str = "", fill: str = "Fill it in"
    ) -> None:
        """Drop or reject those of `rows` in which a named column is null or infinite."""
        for name in names:
            values = self.columns[name]
            plain = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"
            if plain and np.isfinite(values.to_numpy()).all():
                continue
            self.drop(rows[values.isna().to_numpy()[rows]], f"{name!r} is missing{where}", fill)
            if values.dtype.kind == "f":
                infinite: Bools = np.isinf(values.to_numpy())
                self.drop(rows[infinite[rows]], f"{name!r} is infinite{where}", "Correct it")

    def report_drops(self) -> int:
        """Warn of any dropped rows, and return their number."""
        count = self.dropped.total()
        if count:
            warn(f"Dropped {count} of {len(self.kept)} rows: {self._reasons()}.", DataWarning)
        return count

    def _reasons(self) -> str:
        return "; ".join(f"{count} where {problem}" for problem, count in self.dropped.items())

    def message(self, rows: Ints, problem: str, remedy: str) -> str:
        first = "; ".join(self._name_row(row) for row in np.sort(rows)[:ROWS_NAMED])
        count = "1 row" if len(rows) == 1 else f"{len(rows)} rows"
        lead = "the first are " if len(rows) > ROWS_NAMED else ""
        return f"{problem} in {count} ({lead}{first}). {remedy}"

    def _name_row(self, row: int) -> str:
        values = {key: self.columns[key].iloc[row] for key in self.keys}
        named = [f"{key}={value}".removesuffix(" 00:00:00") for key, value in values.items()]
        if not values or any(map(pd.isna, values.values())):
            named.insert(0, f"row {self.index[row]}")
        return ", ".join(named)

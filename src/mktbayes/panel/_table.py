"""The columns that a model uses, and complaints that name their rows."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NoReturn

import numpy as np
import pandas as pd

from mktbayes._arguments import suggest
from mktbayes._errors import DataError, DataWarning, warn
from mktbayes._types import Bools, Ints

Missing = Literal["raise", "drop"]
ROWS_NAMED = 3


class Table:
    """A view of the user's table, which is never changed. Rows are known by their positions."""

    def __init__(
        self, data: Any, keys: Sequence[str], columns: Iterable[str], missing: Missing
    ) -> None:
        self.keys = list(keys)
        self.missing = missing
        self.columns = {name: _read_column(data, name) for name in dict.fromkeys([*keys, *columns])}
        self.index = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(len(data))
        self.kept = np.ones(len(self.index), dtype=bool)
        self.dropped: Counter[str] = Counter()
        if not len(self.index):
            raise DataError("The table has no rows.")

    @property
    def rows(self) -> Ints:
        """The rows that have not been dropped."""
        return np.flatnonzero(self.kept)

    def frame(self, names: Iterable[str], rows: Ints) -> pd.DataFrame:
        columns = {name: _take(self.columns[name], rows) for name in names}
        return pd.DataFrame(columns, index=pd.RangeIndex(len(rows)), copy=False)

    def reject(self, rows: Ints, problem: str, remedy: str) -> None:
        """Raise if there are any `rows`."""
        if len(rows):
            self._complain(rows, problem, remedy)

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

    def drop_missing(self, names: Iterable[str], rows: Ints, where: str = "") -> None:
        for name in names:
            values = self.columns[name]
            self.drop(
                rows[values.isna().to_numpy()[rows]], f"{name!r} is missing{where}", "Fill it in"
            )
            if values.dtype.kind == "f":
                infinite: Bools = np.isinf(values.to_numpy())
                self.drop(rows[infinite[rows]], f"{name!r} is infinite{where}", "Correct it")

    def report_drops(self) -> int:
        count = self.dropped.total()
        if count:
            warn(f"Dropped {count} of {len(self.kept)} rows: {self._reasons()}.", DataWarning)
        return count

    def _reasons(self) -> str:
        return "; ".join(f"{count} where {problem}" for problem, count in self.dropped.items())

    def _complain(self, rows: Ints, problem: str, remedy: str) -> NoReturn:
        first = "; ".join(self._name_row(row) for row in np.sort(rows)[:ROWS_NAMED])
        count = "1 row" if len(rows) == 1 else f"{len(rows)} rows"
        lead = "the first are " if len(rows) > ROWS_NAMED else ""
        raise DataError(f"{problem} in {count} ({lead}{first}). {remedy}")

    def _name_row(self, row: int) -> str:
        values = {key: self.columns[key].iloc[row] for key in self.keys}
        named = [f"{key}={value}" for key, value in values.items()]
        if not values or any(map(pd.isna, values.values())):
            named.insert(0, f"row {self.index[row]}")
        return ", ".join(named)


def _read_column(data: Any, name: str) -> pd.Series:
    if isinstance(data, pd.DataFrame):
        names = list(data.columns)
        if name not in names and name in data.index.names:
            return _plain(pd.Series(data.index.get_level_values(name)))
    elif type(data).__name__ in ("DataFrame", "Table", "RecordBatch"):
        names = list(getattr(data, "column_names", None) or data.columns)
    else:
        raise TypeError(
            f"data must be a pandas or polars DataFrame or a pyarrow Table, not {type(data)}"
        )
    if name not in names:
        raise DataError(f"The table has no column {name!r}. {suggest(name, names)}")
    if names.count(name) > 1:
        raise DataError(f"The table has {names.count(name)} columns named {name!r}. Keep one.")
    column = data[name]
    if not isinstance(column, pd.Series):
        column = column.to_pandas() if hasattr(column, "type") else pd.Series(column.to_numpy())
    return _plain(column.reset_index(drop=True))


def _plain(column: pd.Series) -> pd.Series:
    """Numbers and truth values of every kind as NumPy holds them, with NaN for a null."""
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "mM":
        return column
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return column
    kind = pd.api.types.infer_dtype(column, skipna=True)
    whole = {"integer": np.int64, "boolean": np.bool_}
    if kind in whole and not column.hasnans:
        return column.astype(whole[kind])
    if kind in (*whole, "floating", "mixed-integer-float", "decimal"):
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan))
    return column


def _take(column: pd.Series, rows: Ints) -> Any:
    values = column.array.take(rows)
    if isinstance(values, pd.Categorical):
        return values.remove_unused_categories()
    return values.to_numpy() if isinstance(column.dtype, np.dtype) else values

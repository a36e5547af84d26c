"""Reading one column of a pandas, polars or pyarrow table as a pandas Series.

Values stay exact: an integer label is never converted to a float because its column has nulls.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from mktbayes._utils.errors import DataError
from mktbayes._utils.types import Bools, Ints
from mktbayes.panel._misread import TOP_ROWS, explain_absence


def column_names(data: Any) -> list[Any]:
    """The table's column names. Raises TypeError if `data` is not a supported table."""
    if type(data).__name__ not in ("DataFrame", "Table", "RecordBatch") and not isinstance(
        data, pd.DataFrame
    ):
        lazy = ". Call its .collect() first" * hasattr(data, "collect")
        raise TypeError(
            f"data must be a pandas or polars DataFrame or a pyarrow Table, not {type(data)}{lazy}"
        )
    arrow = not isinstance(data, pd.DataFrame) and hasattr(data, "column_names")
    names = data.column_names if arrow else data.columns
    return list(names.tolist() if isinstance(names, pd.Index) else names)


def has_column(data: Any, name: str) -> bool:
    """Whether `name` is a column, or a level of a pandas index."""
    return name in column_names(data) or (
        isinstance(data, pd.DataFrame) and name in data.index.names
    )


def read_column(data: Any, name: str) -> pd.Series:
    """A column or a level of a pandas index, indexed by row position."""
    names = column_names(data)
    if isinstance(data, pd.DataFrame) and name not in names and name in data.index.names:
        return _from_pandas(pd.Series(data.index.get_level_values(name)))
    if name not in names:
        names += [*filter(None, data.index.names)] if isinstance(data, pd.DataFrame) else []
        raise DataError(
            f"The table has no column {name!r}. {explain_absence(name, names, _top(data))}"
        )
    if names.count(name) > 1:
        raise DataError(f"The table has {names.count(name)} columns named {name!r}. Keep one.")
    column = data[name]
    if isinstance(column, pd.Series):
        return _from_pandas(column.reset_index(drop=True))
    return _from_arrow(column) if hasattr(column, "type") else _from_polars(column)


def _top(data: Any) -> list[list[Any]]:
    """The cells of the first rows. pandas puts those that outnumber the header's in the index."""
    if isinstance(data, pd.DataFrame):
        rows = data.iloc[:TOP_ROWS].itertuples(name=None)
        return [[*(key if isinstance(key, tuple) else [key]), *cells] for key, *cells in rows]
    top = data.slice(0, TOP_ROWS)
    rows = top.to_pylist() if hasattr(top, "to_pylist") else top.to_dicts()
    return [list(row.values()) for row in rows]


def blank_rows(columns: Iterable[pd.Series], rows: Ints | None = None) -> Ints:
    """Those of `rows`, or of all, that are null or have only spaces in every one of `columns`."""
    for column in columns:
        blank = _is_blank(column if rows is None else column.iloc[rows])
        rows = np.flatnonzero(blank) if rows is None else rows[blank]
        if not len(rows):
            break
    return np.empty(0, np.int64) if rows is None else rows


def every_column(data: Any) -> Iterator[pd.Series]:
    if isinstance(data, pd.DataFrame):
        return (column for _, column in data.items())
    return (read_column(data, name) for name in dict.fromkeys(column_names(data)))


def without_blanks(column: pd.Series, rows: Ints) -> pd.Series:
    """Null in `rows`, and with the integers back that pandas read as floats because of them."""
    if column.dtype == np.float64:
        whole = ((column % 1 == 0) & (column.abs() < 2**53)).sum() == len(column) - len(rows)
        return column.astype("Int64") if whole else column
    return column.mask(column.index.isin(rows)) if column.iloc[rows].notna().any() else column


def _is_blank(column: pd.Series) -> Bools:
    blank = column.isna().to_numpy()
    if column.dtype.kind != "O":
        return blank
    try:
        spaces = [
            label for label in column.unique() if isinstance(label, str) and not label.strip()
        ]
    except TypeError:  # cells such as lists
        return blank
    return blank | column.isin(spaces).to_numpy() if spaces else blank


def take(column: pd.Series, rows: Ints) -> pd.Series:
    """The values at `rows`, in the simplest dtype that holds them.

    Other rows do not affect the dtype or a categorical's levels.
    """
    values = pd.Series(column.array.take(rows), copy=False)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories()
    if not isinstance(values.dtype, np.dtype) and values.dtype.kind in "biu":
        return pd.Series(values.to_numpy(), copy=False)
    return values.infer_objects() if values.dtype == object else values


def _from_pandas(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.ArrowDtype):
        array: Any = column.array
        return _from_arrow(array.__arrow_array__())
    if column.dtype.kind == "f" and not isinstance(column.dtype, np.dtype):
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan))
    return column


def _from_arrow(array: Any) -> pd.Series:
    column: pd.Series = array.to_pandas(integer_object_nulls=True)
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.cat.ordered:
        # Arrow lists levels by first appearance, and row order must not choose the base level.
        return column.cat.reorder_categories(column.cat.categories.sort_values())
    return column


def _from_polars(column: Any) -> pd.Series:
    """Convert without pyarrow, which polars' own `to_pandas` needs."""
    kind = type(column.dtype).__name__
    if kind in ("Enum", "Categorical"):
        levels = column.dtype.categories.to_list() if kind == "Enum" else None
        return pd.Series(pd.Categorical(column.to_numpy(), levels))
    if zone := getattr(column.dtype, "time_zone", None):
        return pd.Series(pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(zone))
    if column.dtype.is_integer() and column.null_count():
        return pd.Series(column.to_list(), dtype=object)
    return pd.Series(column.to_numpy())

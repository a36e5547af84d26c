"""Reading one column of a pandas, polars or pyarrow table as a pandas Series.

Values stay exact: an integer label is never converted to a float because its column has nulls.
"""

import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from mktbayes._utils.arguments import suggest
from mktbayes._utils.errors import DataError
from mktbayes._utils.types import Ints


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
    return list(data.column_names if arrow else data.columns)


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
        raise DataError(f"The table has no column {name!r}. {_hint(name, names)}")
    if names.count(name) > 1:
        raise DataError(f"The table has {names.count(name)} columns named {name!r}. Keep one.")
    column = data[name]
    if isinstance(column, pd.Series):
        return _from_pandas(column.reset_index(drop=True))
    return _from_arrow(column) if hasattr(column, "type") else _from_polars(column)


def _hint(name: str, names: list[Any]) -> str:
    """Suggest the column that was meant.

    Inside a formula's function, Python splits a name at a dot and normalises its Unicode letters.
    """
    for column in map(str, names):
        if column.startswith(f"{name}.") or unicodedata.normalize("NFKC", column) == name:
            return (
                f"Did you mean {column!r}? Inside a formula's function, write it as Q({column!r})."
            )
    return suggest(name, names)


def take(column: pd.Series, rows: Ints) -> pd.Series:
    """The values at `rows`, none of them null, in the simplest dtype that holds them.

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

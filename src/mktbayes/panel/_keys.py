"""Key columns: their sorted labels, and the one row order that all later steps see."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mktbayes._errors import DataError
from mktbayes._types import Ints
from mktbayes.panel._table import Table
from mktbayes.panel._text import tidy


class Key(NamedTuple):
    codes: Ints
    labels: pd.Index


def encode_key(table: Table, name: str, rows: Ints) -> Key:
    """Number the labels in sorted order, whatever their type or a categorical's own order."""
    codes, found = pd.factorize(table.take(name, rows))
    labels = pd.Index(np.asarray(found) if isinstance(found, pd.CategoricalIndex) else found)
    try:
        order = labels.argsort()
    except TypeError:
        kinds = " and ".join(sorted({type(label).__name__ for label in labels}))
        raise DataError(f"{name!r} mixes labels of type {kinds}. Give them one type.") from None
    return Key(np.argsort(order)[codes], labels[order])


def sort_order(table: Table, names: Sequence[str], rows: Ints, *last: Any) -> Ints:
    """The order of `rows` by the named columns, and then by any further arrays."""
    columns = [encode_key(table, name, rows).codes for name in names]
    return np.lexsort([*columns, *last][::-1])


def check_unique(table: Table, remedy: str) -> None:
    if table.keys:
        rows = table.rows
        keys = pd.DataFrame({key: table.take(key, rows) for key in table.keys})
        repeated = keys.duplicated().to_numpy()
        table.reject(rows[repeated], f"Duplicate keys: ({', '.join(table.keys)}) repeats", remedy)


def unit_rows(
    table: Table, names: Sequence[str], rows: Ints, unit: Ints, remedy: str, what: str = "a unit"
) -> Ints:
    """One row for each unit, after checking that the named columns are constant within units."""
    first = np.unique(unit, return_index=True)[1]
    for name in names:
        codes = pd.factorize(table.take(name, rows))[0]
        table.reject(rows[codes != codes[first][unit]], f"{name!r} varies within {what}", remedy)
    return rows[first]


def find_known(fitted: pd.Index, labels: pd.Index) -> Ints:
    """Each label's place among the fitted ones, or -1. A change of type must not pass for new."""
    known = fitted.get_indexer(labels)
    disguised = labels[(known < 0) & labels.astype(str).isin(fitted.astype(str))]
    if len(disguised):
        raise DataError(
            f"{fitted.name}={disguised[0]!r} is of type {labels.dtype} here, but was "
            f"{fitted.dtype} in the fit. Give the labels the type that they had."
        )
    tidied = (
        {tidy(label): label for label in fitted if isinstance(label, str)}
        if (known < 0).any()
        else {}
    )
    for label in labels[known < 0] if tidied else ():
        if (match := tidied.get(tidy(str(label)))) is not None:
            raise DataError(
                f"{fitted.name}={label!r} was spelt {match!r} in the fit. Make them alike."
            )
    return known

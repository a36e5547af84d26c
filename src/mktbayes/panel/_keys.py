"""Key columns, such as the unit and the time: integer codes, row order and consistency checks."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mktbayes._utils.arrays import lexical_order, number_close_integers
from mktbayes._utils.errors import DataError, DataWarning, warn
from mktbayes._utils.types import Ints
from mktbayes.panel._table import Table
from mktbayes.panel._text import folded


class Key(NamedTuple):
    """A key column, encoded: row i has the label `labels[codes[i]]`."""

    codes: Ints
    labels: pd.Index


def encode_key(table: Table, name: str, rows: Ints) -> Key:
    """Number the labels in sorted order, whatever their type or a categorical's own order."""
    values = table.take(name, rows)
    if values.dtype == np.int64 and (numbered := number_close_integers(values.to_numpy())):
        return Key(numbered[0], pd.Index(numbered[1]))
    codes, found = pd.factorize(values)
    labels = pd.Index(np.asarray(found) if isinstance(found, pd.CategoricalIndex) else found)
    try:
        order = labels.argsort()
    except TypeError:
        kinds = " and ".join(sorted({type(label).__name__ for label in labels}))
        raise DataError(f"{name!r} mixes labels of type {kinds}. Give them one type.") from None
    return Key(np.append(np.argsort(order), -1)[codes], labels[order])  # a null stays -1


def sort_order(table: Table, names: Sequence[str], rows: Ints, *last: Any) -> Ints:
    """The order of `rows` by the named columns, and then by any further arrays."""
    keys = [encode_key(table, name, rows) for name in names]
    return lexical_order([*(key.codes for key in keys), *last])


def check_unique(table: Table, remedy: str) -> None:
    """Raise if two rows that were not dropped have the same keys."""
    if table.keys:
        rows = table.rows
        if _strictly_sorted([table.columns[key] for key in table.keys]):
            return
        keys = pd.DataFrame({key: table.take(key, rows) for key in table.keys}, copy=False)
        repeated = keys.duplicated().to_numpy()
        table.reject(rows[repeated], f"Duplicate keys: ({', '.join(table.keys)}) repeats", remedy)


def _strictly_sorted(columns: list[pd.Series]) -> bool:
    """By whole numbers, which is a quick proof that no row repeats."""
    if any(column.dtype != np.int64 for column in columns):
        return False
    rises = np.zeros(len(columns[0]) - 1, bool)
    for values in (column.to_numpy() for column in reversed(columns)):
        rises = (values[1:] > values[:-1]) | (rises & (values[1:] == values[:-1]))
    return bool(rises.all())


def unit_rows(
    table: Table, names: Sequence[str], rows: Ints, unit: Ints, remedy: str, what: str = "a unit"
) -> Ints:
    """One row for each unit, after checking that the named columns are constant within units."""
    first = np.full(unit.max(initial=-1) + 1, len(unit))
    np.minimum.at(first, unit, np.arange(len(unit)))
    for name in names:
        codes = pd.factorize(table.take(name, rows))[0]
        table.reject(rows[codes != codes[first[unit]]], f"{name!r} varies within {what}", remedy)
    return rows[first[first < len(unit)]]


def find_known(fitted: pd.Index, labels: pd.Index) -> Ints:
    """Each label's position among the `fitted` ones, or -1 if it is new.

    A fitted label in another type or spelling is refused, so that it is not taken for a new one. A
    difference of case alone gives a warning.
    """
    positions = fitted.get_indexer(labels)
    if (positions >= 0).all():
        return positions
    # Compare as numbers only if just one side is numeric: as text, "01" and "1" may be two labels.
    numeric = (fitted.dtype.kind in "iuf") != (labels.dtype.kind in "iuf")
    by_canonical = {_canonical(label, numeric): label for label in fitted}
    case_problem = None
    for label in labels[positions < 0]:
        if (match := by_canonical.get(_canonical(label, numeric))) is None:
            continue
        if not (isinstance(label, str) and isinstance(match, str)):
            raise DataError(
                f"{fitted.name}={label!r} is of type {labels.dtype} here, but was {match!r}, of "
                f"type {fitted.dtype}, in the fit. Give the labels the type that they had."
            )
        problem = f"{fitted.name}={label!a} was spelt {match!a} in the fit"
        if label.casefold() != match.casefold():
            raise DataError(f"{problem}. Make them alike.")
        case_problem = case_problem or problem
    if case_problem:
        warn(f"{case_problem}, so it counts as new.", DataWarning)
    return positions


def _canonical(label: object, numeric: bool) -> str:
    """The label as folded text. If `numeric`, without leading zeros or a trailing ".0"."""
    text = folded(str(label))
    return re.sub(r"^0+(?=\d)|\.0*$", "", text) if numeric else text

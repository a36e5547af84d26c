"""The supply models' rows of values, read from a table and checked.

A row of values has the response first, and then what the response is conditioned on. The readers
return a row for every row of the table. They drop or refuse those that cannot be used, and
`Observations` keeps the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from mktbayes._utils.errors import DataError
from mktbayes._utils.types import Floats, Ints
from mktbayes.panel import Table, check_unique, read_numbers

MIN_ROWS = 3


@dataclass(frozen=True)
class Observations:
    """A table's usable rows, sorted by their values so that its order cannot change a draw."""

    values: Floats  # row x value
    rows: Ints  # where each is in the table
    table: Table

    @classmethod
    def from_table(cls, table: Table, values: Floats) -> Self:
        """`values` has a row for every row of the table."""
        usable = values[table.rows]
        order = np.lexsort(usable.T)
        return cls(usable[order], table.rows[order], table)

    @property
    def table_order(self) -> Ints:
        """The permutation that puts the sorted rows back in the table's order."""
        return np.argsort(self.rows)

    @property
    def unit_labels(self) -> pd.Index:
        """The usable rows' labels, in the table's order."""
        rows = np.sort(self.rows)
        labels: pd.Index = self.table.index[rows]
        if self.table.keys:
            labels = pd.Index(self.table.take(self.table.keys[0], rows), name=self.table.keys[0])
        return labels


def read_pricing(
    table: Table, quantity: str, price: str, cost: str | None, controls: Sequence[str]
) -> Floats:
    """Log quantity, log price, the margin, and the controls.

    The margin is the log of price over cost, or the log price if there is no cost column.
    """
    logs = np.log(_read_positive(table, [quantity, price, *([] if cost is None else [cost])]))
    margin = logs[:, 1] - (0 if cost is None else logs[:, 2])
    return np.column_stack([logs[:, :2], margin, *(read_numbers(table, name) for name in controls)])


def read_production(
    table: Table, output: str, inputs: Sequence[str], per: str | None, prices: Sequence[str]
) -> Floats:
    """The output and the log inputs, both divided by the unit's size, and any log prices."""
    table.drop_missing(table.keys, table.rows)
    check_unique(table, "A unit has one row.")
    outputs, amounts = read_numbers(table, output), _read_positive(table, inputs)
    sizes = read_sizes(table, per)
    log_prices = [np.log(_read_positive(table, prices))] if prices else []
    return np.column_stack([outputs / sizes, np.log(amounts / sizes[:, None]), *log_prices])


def read_sizes(table: Table, per: str | None) -> Floats:
    return _read_positive(table, [per])[:, 0] if per else np.ones(len(table.kept))


def _read_positive(table: Table, names: Sequence[str]) -> Floats:
    """table row x name. Unusable values become one, so that their logs are harmless."""
    values = np.column_stack([read_numbers(table, name) for name in names])
    for name, column in zip(names, values.T, strict=True):
        table.drop(np.flatnonzero(column <= 0), f"{name!r} is zero or negative", "Correct it")
    return np.where(values > 0, values, 1.0)


def check_enough_rows(values: Floats, what: str) -> None:
    if len(values) < MIN_ROWS:
        raise DataError(
            f"{what} has {len(values)} usable rows, and at least {MIN_ROWS} are needed."
        )

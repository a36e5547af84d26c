"""Reading a table to predict: each row's store, and whether its household is in the fit."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mktbayes._utils.arguments import suggest
from mktbayes._utils.types import Bools, Floats, Ints
from mktbayes.panel import (
    Missing,
    Table,
    encode_key,
    find_known,
    has_column,
    screen_moderators,
    unit_rows,
)
from mktbayes.tobit._sampler.labeller import TobitLabeller


@dataclass(frozen=True)
class Households:
    """The households of a table, which may be in the fit or new."""

    fit_index: Ints  # among the fit's units, or -1 for a new household
    moderators: Floats  # household x moderator, less the fit's means; zero unless new


@dataclass(frozen=True)
class Rows:
    """A table's usable rows, sorted by household. Without random effects, all belong to one."""

    table: Table
    position: Ints  # in the table
    unit: Ints  # into `households`
    store: Ints  # into the fit's stores
    households: Households

    def where(self, chosen: Bools) -> "Rows":
        return replace(
            self, position=self.position[chosen], unit=self.unit[chosen], store=self.store[chosen]
        )


def open_table(labeller: TobitLabeller, data: Any, missing: Missing, extra: Iterable[str]) -> Table:
    """Take the columns that prediction reads, and `extra`, from the user's data.

    Only the keys that choose coefficients are required. The others are taken if they are there.
    """
    spec = labeller.spec
    needed = [spec.alternative, *[spec.unit] * (spec.random is not None)]
    keys = [key for key in spec.keys if key in needed or has_column(data, key)]
    table = Table(data, keys, [*spec.term_variables, *extra], missing)
    table.drop_missing([key for key in keys if key in needed], table.rows)
    spec.selection.terms.screen(table, table.rows)
    return table


def read_rows(labeller: TobitLabeller, table: Table, data: Any) -> Rows:
    """Match rows to the fit's stores and households.

    `data` is the source of `table`. Moderators are read from it, and only for new households.
    """
    spec, rows = labeller.spec, table.rows
    if spec.random is None or spec.unit is None:
        everyone = Households(np.zeros(1, int), np.zeros((1, 0)))
        return Rows(table, rows, np.zeros(len(rows), int), _stores(labeller, table, rows), everyone)

    unit, labels = encode_key(table, spec.unit, rows)
    fit_index = find_known(labeller.units, labels)
    screen_moderators(table, data, spec.moderators, spec.unit, rows[fit_index[unit] < 0])
    if not (kept := table.kept[rows]).all():
        remaining, unit = np.unique(unit[kept], return_inverse=True)
        rows, fit_index = rows[kept], fit_index[remaining]
    moderators = np.zeros((len(fit_index), len(labeller.moderators.names)))
    if moderators.size and (new := fit_index[unit] < 0).any():
        remedy = "A moderator is a fixed trait: give each household one value."
        new_unit = np.unique(unit[new], return_inverse=True)[1]
        first = unit_rows(table, spec.moderators.variables, rows[new], new_unit, remedy)
        values = spec.moderators.design(table, first, like=labeller.moderators).values
        moderators[fit_index < 0] = values - labeller.coefficients.moderators.centre
    store = _stores(labeller, table, rows)
    order = np.argsort(unit, kind="stable")
    return Rows(table, rows[order], unit[order], store[order], Households(fit_index, moderators))


def _stores(labeller: TobitLabeller, table: Table, rows: Ints) -> Ints:
    """Each row's index among the fit's stores. A store that the fit lacks is refused."""
    key = labeller.spec.alternative
    if key is None:
        return np.zeros(len(rows), int)
    code, labels = encode_key(table, key, rows)
    store = find_known(labeller.stores, labels)[code]
    if (unknown := store < 0).any():
        label = str(labels[code[unknown][0]])
        table.reject(
            rows[unknown],
            f"The fit does not know {key}={label}. It has no intercepts for such a {key}",
            f"Leave those rows out, or fit again with them. {suggest(label, labeller.stores)}",
        )
    return store

"""Rows to predict: their stores, and which households the fit knows."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mktbayes._utils.arguments import suggest
from mktbayes._utils.types import Floats, Ints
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
    known: Ints  # each one's place in the fit, or -1
    traits: Floats  # household x moderator, less the fit's means; zero for a known one


@dataclass(frozen=True)
class Rows:
    """By household. Without random effects, all rows belong to one."""

    table: Table
    position: Ints  # in the table
    unit: Ints
    store: Ints
    households: Households


def open_table(labeller: TobitLabeller, data: Any, missing: Missing, extra: Iterable[str]) -> Table:
    """With the keys that the table has. Only those that choose coefficients are required."""
    spec = labeller.spec
    needed = [spec.alternative, *[spec.unit] * (spec.random is not None)]
    keys = [key for key in spec.keys if key in needed or has_column(data, key)]
    table = Table(data, keys, [*spec.term_variables, *extra], missing)
    table.drop_missing([key for key in keys if key in needed], table.rows)
    spec.selection.terms.screen(table, table.rows)
    return table


def read_rows(labeller: TobitLabeller, table: Table, data: Any) -> Rows:
    """`data` is the table's source, which has the moderators if any household is new."""
    spec = labeller.spec
    if spec.random is None or spec.unit is None:
        rows = table.rows
        everyone = Households(np.zeros(1, int), np.zeros((1, 0)))
        return Rows(table, rows, np.zeros(len(rows), int), _stores(labeller, table, rows), everyone)

    rows = table.rows
    unit, labels = encode_key(table, spec.unit, rows)
    known = find_known(labeller.units, labels)
    screen_moderators(table, data, spec.moderators, spec.unit, rows[known[unit] < 0])
    if not (kept := table.kept[rows]).all():
        left, unit = np.unique(unit[kept], return_inverse=True)
        rows, known = rows[kept], known[left]
    traits = np.zeros((len(known), len(labeller.moderators.names)))
    if traits.size and (new := known[unit] < 0).any():
        remedy = "A moderator is a fixed trait: give each household one value."
        number = np.unique(unit[new], return_inverse=True)[1]
        first = unit_rows(table, spec.moderators.variables, rows[new], number, remedy)
        values = spec.moderators.design(table, first, like=labeller.moderators).values
        traits[known < 0] = values - labeller.coefficients.moderators.centre
    store = _stores(labeller, table, rows)
    order = np.argsort(unit, kind="stable")
    return Rows(table, rows[order], unit[order], store[order], Households(known, traits))


def _stores(labeller: TobitLabeller, table: Table, rows: Ints) -> Ints:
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

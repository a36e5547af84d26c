"""Appendix C's states: a table averaged within each household and store, which is a *pair*."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mktbayes._utils.errors import DataError, DataWarning, warn
from mktbayes._utils.types import Floats, Ints
from mktbayes.panel import Missing, Table, find_known, widen
from mktbayes.tobit._postestimation.blocks import evaluate
from mktbayes.tobit._postestimation.rows import Households, Rows, open_table, read_rows
from mktbayes.tobit._postestimation.unit_draws import Designs
from mktbayes.tobit._sampler.labeller import TobitLabeller


class Pairs(NamedTuple):
    """Those in both tables, by household."""

    unit: Ints  # in `households`
    store: Ints
    households: Households


class Cells(NamedTuple):
    """Numbers are a pair's means. Labels have no mean, so each set of them is a weighted cell."""

    pair: Ints  # sorted
    weight: Floats
    columns: pd.DataFrame

    @property
    def first(self) -> Ints:
        return np.flatnonzero(np.diff(self.pair, prepend=-1))

    def average(self, values: Floats) -> Floats:
        """From cell x ... to pair x ...."""
        if len(first := self.first) == len(values):
            return values
        return np.add.reduceat((values.T * self.weight).T, first)

    def of(self, pairs: Ints) -> "Cells":
        chosen = np.isin(self.pair, pairs)
        return Cells(self.pair[chosen], self.weight[chosen], self.columns[chosen])

    def cross(self, other: "Cells") -> "Cells":
        one, two = (pd.DataFrame({"pair": c.pair}).reset_index() for c in (self, other))
        both = one.merge(two, on="pair", sort=True)
        mine, theirs = both["index_x"].to_numpy(), both["index_y"].to_numpy()
        sides = [self.columns.iloc[mine], other.columns.iloc[theirs]]
        columns = pd.concat([side.reset_index(drop=True) for side in sides], axis=1)
        return Cells(self.pair[mine], self.weight[mine] * other.weight[theirs], columns)


@dataclass(frozen=True)
class State:
    cells: Cells
    terms: Designs  # by pair


def read_states(
    labeller: TobitLabeller, tables: Mapping[str, Any], regime: Sequence[str], missing: Missing
) -> tuple[Pairs, list[list[State]]]:
    """State [i][j] has table i's variables and table j's regime."""
    sides = [_read(labeller, name, data, missing) for name, data in tables.items()]
    pairs, numbers = _match(labeller, sides)
    variables = [name for name in labeller.spec.term_variables if name not in regime]
    means, regimes = (
        [_cells(labeller, rows, pair, names) for rows, pair in zip(sides, numbers, strict=True)]
        for names in (variables, regime)
    )
    return pairs, [[_state(labeller, own.cross(other)) for other in regimes] for own in means]


def _read(labeller: TobitLabeller, name: str, data: Any, missing: Missing) -> Rows:
    try:
        table = open_table(labeller, data, missing, [])
        table.drop_missing([key for key in table.keys if key == labeller.spec.unit], table.rows)
        if labeller.spec.outcome:
            _fill_unread(labeller, table)
            labeller.spec.outcome.terms.screen(table, table.rows)
        rows = read_rows(labeller, table, data)
    except DataError as error:
        raise DataError(f"In {name}: {error}") from None
    table.report_drops()
    return rows


def _fill_unread(labeller: TobitLabeller, table: Table) -> None:
    """The outcome's own variables may be missing without a visit. Dropping those rows would leave
    the selection's averaged over visits alone, so they take their pair's mean."""
    spec = labeller.spec
    keys = [table.columns[key][table.kept] for key in table.keys if key != spec.time]
    for name in set(spec.term_variables) - {
        *spec.selection.terms.variables,
        *labeller.label_columns,
    }:
        column = table.columns[name]
        if column.dtype.kind in "iuf" and column.isna().any():
            own = column[table.kept].astype(float)
            means = own.groupby(keys, observed=True).transform("mean") if keys else own.mean()
            table.columns[name] = column.astype(float).fillna(means)


def _match(labeller: TobitLabeller, sides: list[Rows]) -> tuple[Pairs, list[Ints]]:
    """The pairs, and in each table each row's pair, or -1."""
    key, stores = labeller.spec.unit, len(labeller.stores)
    owners = [np.zeros(len(rows.store), int) for rows in sides]
    if key is not None and all(key in rows.table.keys for rows in sides):
        found = [pd.factorize(rows.table.take(key, rows.position), sort=False) for rows in sides]
        first = pd.Index(np.asarray(found[0][1]), name=key).sort_values()
        owners = [find_known(first, pd.Index(np.asarray(own)))[code] for code, own in found]
        # Those that the first table lacks keep numbers of their own, so that they are counted.
        owners[1] = np.where(owners[1] < 0, len(first) + found[1][0], owners[1])
    codes = [owner * stores + rows.store for owner, rows in zip(owners, sides, strict=True)]
    distinct = [np.unique(code, return_index=True) for code in codes]
    shared, at, _ = np.intersect1d(distinct[0][0], distinct[1][0], True, return_indices=True)
    if not len(shared):
        raise DataError(
            "before and after share no unit at any alternative, so there is nothing to compare. "
            "Give the same units in both."
        )
    if lone := sum(len(own) for own, _ in distinct) - 2 * len(shared):
        warn(
            f"{lone} pairs of a unit and an alternative are in only one of before and after. They "
            f"are left out, and the other {len(shared)} are compared.",
            DataWarning,
        )
    row, rows = distinct[0][1][at], sides[0]
    numbers = [pd.Index(shared).get_indexer(pd.Index(code)) for code in codes]
    return Pairs(rows.unit[row], rows.store[row], rows.households), numbers


def _cells(labeller: TobitLabeller, rows: Rows, pair: Ints, names: Sequence[str]) -> Cells:
    table, position, pair = rows.table, rows.position[pair >= 0], pair[pair >= 0]
    count, cell, means, labelled = np.bincount(pair), pair, {}, {}
    for name in names:
        column = widen(table.take(name, position))
        if column.dtype.kind in "iuf" and name not in labeller.label_columns:
            # About a value of the pair's own, so that a constant comes through unrounded.
            values, base = column.to_numpy(float), np.full(len(count), np.inf)
            np.minimum.at(base, pair, values)
            means[name] = base + np.bincount(pair, values - base[pair]) / count
        else:
            codes, labels = pd.factorize(column)
            labelled[name] = column.array
            cell = np.unique(cell * len(labels) + codes, return_inverse=True)[1]
    _, first, size = np.unique(cell, return_index=True, return_counts=True)
    columns = {
        name: means[name][pair[first]] if name in means else labelled[name][first] for name in names
    }
    return Cells(pair[first], size / count[pair[first]], pd.DataFrame(columns, range(len(first))))


def _state(labeller: TobitLabeller, cells: Cells) -> State:
    table = Table(cells.columns, [], labeller.spec.term_variables, "raise")
    terms = evaluate(labeller, table, table.rows, table.kept)
    return State(cells, Designs(*map(cells.average, terms)))

"""Working through a table in pieces, so that no array holds every draw of every row.

A *chunk* is the range of rows that one thread takes, and on which the formulas are evaluated at
once. A *batch* is a part of a chunk that is small enough to hold as a row x draw array.
"""

from collections.abc import Iterator
from copy import copy
from typing import NamedTuple

import numpy as np

from mktbayes import _core
from mktbayes._utils.threads import slices
from mktbayes._utils.types import Bools, Floats, Ints
from mktbayes.panel import Table
from mktbayes.tobit._postestimation.coefficient_draws import CoefficientDraws, TermValues
from mktbayes.tobit._postestimation.rows import Rows
from mktbayes.tobit._sampler.labeller import TobitLabeller

ROWS_PER_CHUNK = 32_768
VALUES_PER_BATCH = 100_000  # rows times draws
COEFFICIENTS_PER_GROUP = 1_000_000  # households times coefficients times draws


class Batch(NamedTuple):
    rows: slice  # into the arrays of a `Rows`
    terms: TermValues
    mean_utility: Floats  # row x draw
    mean_outcome: Floats  # row x draw


class GroupOfRows(NamedTuple):
    """Some households' rows, as `Group` in _core/models/tobit/expectations.pyx reads them."""

    rows: slice  # into the arrays of a `Rows`
    unit: Ints  # into `coef`
    store: Ints
    terms: TermValues
    n_draws: int
    coef: Floats
    slope_factor: Floats
    error_cov: Floats
    logged: bool
    offset: float


class UnitGroup(NamedTuple):
    """Consecutive households, few enough to hold all the draws of their coefficients."""

    rows: slice
    units: Ints
    unit_of_row: Ints  # into `units`


def has_outcome_terms(labeller: TobitLabeller, table: Table) -> Bools:
    """Flag the rows whose outcome terms are all present, and warn of the others.

    A fit reads those terms only on a visit, so even the fitted table may lack some.
    """
    lenient = copy(table)
    lenient.kept, lenient.missing, lenient.dropped = table.kept.copy(), "drop", table.dropped.copy()
    if labeller.spec.outcome:
        labeller.spec.outcome.terms.screen(lenient, table.rows)
    reasons = " or ".join(lenient.dropped - table.dropped)
    table.warn(
        np.flatnonzero(table.kept & ~lenient.kept), reasons, "Their spending is not predicted."
    )
    return lenient.kept


def evaluate_terms(
    labeller: TobitLabeller, table: Table, rows: Ints, complete: Bools
) -> TermValues:
    """Both formulas' terms, coded as in the fit. The outcome's are zero where not `complete`."""
    selection = labeller.spec.selection.terms.design(table, rows, like=labeller.selection).values
    outcome = np.zeros((len(rows), len(labeller.outcome.names) if labeller.outcome else 0))
    if labeller.spec.outcome and complete.any():
        terms, at = labeller.spec.outcome.terms, slice(None) if complete.all() else complete
        outcome[at] = terms.design(table, rows[at], like=labeller.outcome).values
    return TermValues(np.ascontiguousarray(selection), outcome)


def chunks(rows: Rows) -> list[slice]:
    return slices(len(rows.position), ROWS_PER_CHUNK)


def unit_groups(draws: CoefficientDraws, unit: Ints) -> Iterator[UnitGroup]:
    """Split rows into groups of households. `unit` is each row's household, and is sorted."""
    units, first_row, unit_of_row = np.unique(unit, return_index=True, return_inverse=True)
    first_row = np.append(first_row, len(unit))
    per_group = COEFFICIENTS_PER_GROUP // (draws.n_draws * draws.n_coefficients)
    for group in slices(len(units), per_group):
        rows = slice(first_row[group.start], first_row[group.stop])
        yield UnitGroup(rows, units[group], unit_of_row[rows] - group.start)


def groups_of_rows(
    labeller: TobitLabeller, draws: CoefficientDraws, rows: Rows, complete: Bools, chunk: slice
) -> Iterator[GroupOfRows]:
    """A chunk for the compiled summaries, which hold the draws of only a few rows at a time."""
    position, store = rows.position[chunk], rows.store[chunk].astype(np.int64)
    terms = evaluate_terms(labeller, rows.table, position, complete[position])
    by_store = in_whole_lanes(draws.slope_factor), in_whole_lanes(draws.error_cov)
    logged, _, offset = draws.transform
    for group, units, unit_of_row in unit_groups(draws, rows.unit[chunk]):
        coef = draws.unit_coefficients(units)
        if logged:
            coef[:, draws.outcome_intercepts] += draws.error_sd**2 / 2
        yield GroupOfRows(
            slice(chunk.start + group.start, chunk.start + group.stop),
            unit_of_row.astype(np.int64), store[group], terms.at(group), draws.n_draws,
            in_whole_lanes(coef), *by_store, logged, offset,
        )  # fmt: skip


def in_whole_lanes(draws: Floats) -> Floats:
    """A copy whose last axis is padded with zeros, so that it starts a cache line in every row."""
    count = draws.shape[-1]
    vectors = -(-count // _core.MOST_LANES) * (_core.MOST_LANES // _core.LANES)
    padded = _core.zero_lanes((*draws.shape[:-1], vectors)).reshape(*draws.shape[:-1], -1)
    padded[..., :count] = draws
    return padded


def batches(
    labeller: TobitLabeller, draws: CoefficientDraws, rows: Rows, complete: Bools, chunk: slice
) -> Iterator[Batch]:
    """A chunk's linear predictors, a batch at a time. `complete` is from `has_outcome_terms`."""
    position, store = rows.position[chunk], rows.store[chunk]
    terms = evaluate_terms(labeller, rows.table, position, complete[position])
    for group, units, unit_of_row in unit_groups(draws, rows.unit[chunk]):
        coef = draws.unit_coefficients(units)
        for part in slices(len(unit_of_row), VALUES_PER_BATCH // draws.n_draws):
            at = slice(group.start + part.start, group.start + part.stop)
            yield Batch(
                slice(chunk.start + at.start, chunk.start + at.stop),
                terms.at(at),
                *draws.linear_predictors(coef, unit_of_row[part], store[at], terms.at(at)),
            )

"""Passing over rows in blocks, so that no array holds every draw of every row."""

from collections.abc import Iterator
from copy import copy
from typing import NamedTuple

import numpy as np

from mktbayes._utils.threads import slices
from mktbayes._utils.types import Bools, Floats, Ints
from mktbayes.panel import Table
from mktbayes.tobit._postestimation.rows import Rows
from mktbayes.tobit._postestimation.unit_draws import Designs, UnitDraws
from mktbayes.tobit._sampler.labeller import TobitLabeller

ROWS_A_CHUNK = 32_768  # formulas are evaluated on a chunk, which is one thread's task
VALUES_A_BLOCK = 100_000
COEFFICIENTS_A_BLOCK = 1_000_000


class Block(NamedTuple):
    rows: slice  # of a `Rows`
    terms: Designs
    utility: Floats  # row x draw
    level: Floats


def with_outcome_terms(labeller: TobitLabeller, table: Table) -> Bools:
    """Which rows have them. A fit never reads them without a visit, so its table may lack some."""
    lenient = copy(table)
    lenient.kept, lenient.missing, lenient.dropped = table.kept.copy(), "drop", table.dropped.copy()
    if labeller.spec.outcome:
        labeller.spec.outcome.terms.screen(lenient, table.rows)
    reasons = " or ".join(lenient.dropped - table.dropped)
    table.warn(
        np.flatnonzero(table.kept & ~lenient.kept), reasons, "Their spending is not predicted."
    )
    return lenient.kept


def evaluate(labeller: TobitLabeller, table: Table, rows: Ints, complete: Bools) -> Designs:
    """The outcome's terms are zero in rows that are not `complete`."""
    selection = labeller.spec.selection.terms.design(table, rows, like=labeller.selection).values
    outcome = np.zeros((len(rows), len(labeller.outcome.names) if labeller.outcome else 0))
    if labeller.spec.outcome and complete.any():
        terms = labeller.spec.outcome.terms
        outcome[complete] = terms.design(table, rows[complete], like=labeller.outcome).values
    return Designs(np.ascontiguousarray(selection), outcome)


def chunks(rows: Rows) -> list[slice]:
    return slices(len(rows.position), ROWS_A_CHUNK)


def unit_blocks(draws: UnitDraws, unit: Ints) -> Iterator[tuple[slice, Ints, Ints]]:
    """Runs of a sorted `unit`: each one's rows, its units, and the rows' places among those."""
    units, first, place = np.unique(unit, return_index=True, return_inverse=True)
    first = np.append(first, len(unit))
    for some in slices(len(units), COEFFICIENTS_A_BLOCK // (draws.size * draws.n_coefficients)):
        rows = slice(first[some.start], first[some.stop])
        yield rows, units[some], place[rows] - some.start


def blocks(
    labeller: TobitLabeller, draws: UnitDraws, rows: Rows, complete: Bools, chunk: slice
) -> Iterator[Block]:
    position, store = rows.position[chunk], rows.store[chunk]
    terms = evaluate(labeller, rows.table, position, complete[position])
    for run, units, place in unit_blocks(draws, rows.unit[chunk]):
        coef = draws.own(units)
        for part in slices(len(place), VALUES_A_BLOCK // draws.size):
            at = slice(run.start + part.start, run.start + part.stop)
            yield Block(
                slice(chunk.start + at.start, chunk.start + at.stop),
                terms.at(at),
                *draws.indices(coef, place[part], store[at], terms.at(at)),
            )

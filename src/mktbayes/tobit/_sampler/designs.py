"""The two equations' terms as the compiled sweep reads them, divided by their spreads.

A large panel's sweep waits on memory. So where the sweep allows it, the outcome equation *borrows*:
its intercepts, and the terms that it shares with the selection equation, are read from the latter's
rows, and only the rest are stored for it. The coefficients' *columns* run:

    selection intercepts, selection terms, [the same again, borrowed,] the outcome's own columns
"""

from typing import NamedTuple

import numpy as np

from mktbayes._core import LANES, zero_lanes
from mktbayes._utils.types import Floats, Ints
from mktbayes.panel import Design
from mktbayes.sampling import by_lane
from mktbayes.tobit._data.observations import Observations
from mktbayes.tobit._sampler.coefficients import Coefficients

ROWS_AT_ONCE = 1024


class Designs(NamedTuple):
    """See `Data` in _core/models/tobit/chain.pxi."""

    selection: Floats
    outcome: Floats
    borrows: bool
    store_at: Ints
    column_of: Ints
    factor: Floats


def stack_designs(
    seen: Observations, coefficients: Coefficients, row_at: Ints, visit_at: Ints, borrows: bool
) -> Designs:
    """`row_at` is store x step x lane, and `visit_at` slot x lane. Both have -1 for none."""
    stores, terms = len(seen.stores), len(seen.selection.names)
    spread = coefficients.applied(coefficients.terms).spread[np.argsort(coefficients.column)]
    selection_spread, outcome_spread = spread[stores : stores + terms], spread[2 * stores + terms :]
    selection = zero_lanes((row_at.size // LANES, terms))
    _fill(selection, seen.selection, np.arange(terms), row_at.reshape(-1, LANES), selection_spread)

    column, factor = np.arange(len(spread)), np.ones(len(spread))
    store_at = np.append(seen.store[seen.visit], stores)[visit_at]
    if seen.outcome is None:
        outcome, borrows = zero_lanes((0, 0)), False
    elif borrows:
        twin = _find_twins(seen.outcome, seen.selection, np.flatnonzero(seen.visit))
        own, shared = np.flatnonzero(twin < 0), np.flatnonzero(twin >= 0)
        outcome = zero_lanes((len(visit_at), len(own)))
        _fill(outcome, seen.outcome, own, visit_at, outcome_spread)
        twin[own] = terms + np.arange(len(own))
        first = 2 * stores + terms
        column[first:] = first + twin
        factor[first + shared] = selection_spread[twin[shared]] / outcome_spread[shared]
    else:
        outcome = zero_lanes((len(visit_at), stores + len(outcome_spread)))
        outcome[:, :stores] = store_at[:, None] == np.arange(stores)[:, None]
        own = np.arange(len(outcome_spread))
        _fill(outcome[:, stores:], seen.outcome, own, visit_at, outcome_spread)
    return Designs(
        selection=selection.reshape(*row_at.shape[:2], terms, LANES),
        outcome=outcome,
        borrows=borrows,
        store_at=store_at.astype(np.int32),
        column_of=column[coefficients.column].astype(np.int32),
        factor=factor[coefficients.column],
    )


def _find_twins(outcome: Design, selection: Design, visits: Ints) -> Ints:
    """The selection term that each outcome term equals on every visit, or -1.

    A name is not enough: center(x) is centred on each equation's own rows.
    """
    place = {name: j for j, name in enumerate(selection.names)}
    twin = np.array([place.get(name, -1) for name in outcome.names], dtype=int)
    for start in range(0, len(visits), ROWS_AT_ONCE):
        part, alike = slice(start, start + ROWS_AT_ONCE), np.flatnonzero(twin >= 0)
        differ = outcome.values[part, alike] != selection.values[visits[part]][:, twin[alike]]
        twin[alike[differ.any(axis=0)]] = -1
    return twin


def _fill(out: Floats, design: Design, terms: Ints, row_at: Ints, spread: Floats) -> None:
    """A few rows at a time, so that each is turned into lanes within the processor's cache."""
    for start in range(0, len(row_at), ROWS_AT_ONCE):
        part = slice(start, start + ROWS_AT_ONCE)
        out[part] = by_lane(design.values, row_at[part])[:, terms] / spread[terms, None]

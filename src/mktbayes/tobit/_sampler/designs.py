"""The two equations' design matrices as the compiled sweep reads them, with each term scaled.

On a large panel the sweep's speed is limited by reading memory. So, where the sweep allows it, the
outcome equation shares the selection design: its intercepts, and the terms that both equations
have, are read from the selection equation's rows, and only its other terms are stored. The columns
that the coefficients multiply are then numbered:

    selection intercepts, selection terms, the same again for the outcome, unshared outcome terms

Without sharing they are the selection's intercepts and terms, and then the outcome's.
"""

from typing import NamedTuple

import numpy as np

from mktbayes._core import zero_lanes
from mktbayes._utils.types import Floats, Ints
from mktbayes.panel import Design
from mktbayes.tobit._data.observations import Observations
from mktbayes.tobit._sampler.coefficients import Coefficients

ROWS_AT_ONCE = 512


class Designs(NamedTuple):
    """`Data` in _core/models/tobit/chain.pxi gives each field's shape and meaning."""

    selection: Floats
    outcome: Floats
    shares_design: bool
    store_at: Ints
    column_of: Ints
    factor: Floats


def stack_designs(
    data: Observations,
    coefficients: Coefficients,
    row_at: Ints,
    visit_at: Ints,
    shares_design: bool,
) -> Designs:
    """Copies the designs into lanes.

    `row_at` (store x step x lane) indexes the selection design's rows, and `visit_at` (outcome
    row x lane) the outcome design's. Both have -1 where a lane has no row.
    """
    stores, terms, lanes = len(data.stores), len(data.selection.names), row_at.shape[-1]
    spread = coefficients.sampler_scaling(coefficients.terms).spread[
        np.argsort(coefficients.column)
    ]
    selection_spread, outcome_spread = spread[stores : stores + terms], spread[2 * stores + terms :]
    selection = zero_lanes((*row_at.shape[:2], terms), lanes)
    _fill(selection, data.selection, np.arange(terms), row_at, selection_spread)

    column, factor = np.arange(len(spread)), np.ones(len(spread))
    store_at = np.append(data.store[data.visit], stores)[visit_at]
    if data.outcome is None:
        outcome, shares_design = zero_lanes((0, 0), lanes), False
    elif shares_design:
        match = _match_terms(data.outcome, data.selection, np.flatnonzero(data.visit))
        unshared, shared = np.flatnonzero(match < 0), np.flatnonzero(match >= 0)
        outcome = zero_lanes((len(visit_at), len(unshared)), lanes)
        _fill(outcome, data.outcome, unshared, visit_at, outcome_spread)
        match[unshared] = terms + np.arange(len(unshared))
        first = 2 * stores + terms
        column[first:] = first + match
        # A shared column was divided by its spread over all rows, not by that over the visits.
        factor[first + shared] = selection_spread[match[shared]] / outcome_spread[shared]
    else:
        outcome = zero_lanes((len(visit_at), stores + len(outcome_spread)), lanes)
        outcome[:, :stores] = store_at[:, None] == np.arange(stores)[:, None]
        unshared = np.arange(len(outcome_spread))
        _fill(outcome[:, stores:], data.outcome, unshared, visit_at, outcome_spread)
    return Designs(
        selection=selection,
        outcome=outcome,
        shares_design=shares_design,
        store_at=store_at.astype(np.int32),
        column_of=column[coefficients.column].astype(np.int32),
        factor=factor[coefficients.column],
    )


def _match_terms(outcome: Design, selection: Design, visits: Ints) -> Ints:
    """The selection term that each outcome term equals on every visit, or -1.

    Equal names are not enough: center(x) is centred on each equation's own rows.
    """
    column_of_name = {name: j for j, name in enumerate(selection.names)}
    match = np.array([column_of_name.get(name, -1) for name in outcome.names], dtype=int)
    for j in np.flatnonzero(match >= 0):
        if not np.array_equal(outcome.values[:, j], selection.values[:, match[j]][visits]):
            match[j] = -1
    return match


def _fill(out: Floats, design: Design, terms: Ints, row_at: Ints, spread: Floats) -> None:
    """Writes the scaled terms to `out`, a few rows at a time so that they stay in cache."""
    whole_lanes = np.dtype((np.void, 8 * out.shape[-1]))  # so that a vector is copied as one item
    for start in range(0, row_at.shape[-2], ROWS_AT_ONCE):
        at = np.ascontiguousarray(row_at[..., start : start + ROWS_AT_ONCE, :])
        block = np.empty((len(terms), *at.shape))
        for scaled, term in zip(block, terms, strict=True):
            np.divide(design.values[:, term][at], spread[term], out=scaled)
        block.reshape(len(terms), at.size)[:, np.flatnonzero(at < 0)] = 0
        target = out[..., start : start + ROWS_AT_ONCE, :, :]
        target.view(whole_lanes)[:] = np.moveaxis(block.view(whole_lanes), 0, -2)

"""Each unit's cross-products of the designs, made once so that no sweep has to make them.

A *cell* is a coefficient's column in one equation. Two coefficients' precision is a sum over pairs
of their cells: the cells' product, times an element of the errors' precision. Pairs that share that
element make one *entry*.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from mktbayes._core import LANES, zero_lanes
from mktbayes._utils.types import Floats, Ints
from mktbayes.results import triangle
from mktbayes.tobit._data.observations import Observations
from mktbayes.tobit._sampler.coefficients import Coefficients
from mktbayes.tobit._sampler.designs import Designs

# They are not made if they would be more than this many times the size of the unshared designs.
MOST_GROWTH = 4
# Tables need the unseen errors filled in, which slows a chain whose errors are strongly tied. With
# fewer coefficients than this, they save too little to make up for that.
FEWEST_COEFFICIENTS = 28


class Tabulated(NamedTuple):
    """See `Data` in _core/models/tobit/chain.pxi."""

    first_entry: Ints
    entry_pair: Ints
    products: Floats


class Entries(NamedTuple):
    equation: Ints  # by cell
    coef: Ints  # by cell
    cell_pairs: Ints  # as one * cells + other, entry by entry
    first_cell_pair: Ints  # by entry
    first_entry: Ints
    entry_pair: Ints


UNTABULATED = Tabulated(np.zeros(1, np.int64), np.zeros(0, np.int64), np.zeros((0, LANES)))


def tables_pay(side: Floats, n_coef: int, outcome: bool) -> bool:
    unseen = outcome or (np.count_nonzero(side, axis=1) % side.shape[1]).any()
    return n_coef >= FEWEST_COEFFICIENTS or not unseen


def list_entries(
    seen: Observations, coefficients: Coefficients, first_step: Ints, first_slot: Ints
) -> Entries | None:
    """Or None, if there is no room."""
    equation, coef = _list_cells(seen, coefficients)
    stores, equations, outcomes = len(seen.stores), equation.max() + 1, coefficients.outcome.sum()
    size = first_step[-1] * stores * (1 + len(seen.selection.names)) + first_slot[-1] * outcomes
    room = MOST_GROWTH * size / (len(first_step) - 1)
    if len(coef) ** 2 / 4 > room:  # entries are at least that many
        return None
    one, other = np.nonzero(coef[:, None] >= coef)
    pair = np.sort([equation[one], equation[other]], axis=0).T @ [equations, 1]
    key = (triangle(coef[one]) + coef[other]) * equations**2 + pair
    order = np.argsort(key, kind="stable")
    keys, firsts = np.unique(key[order], return_index=True)
    if len(keys) > room:
        return None
    target, entry_pair = np.divmod(keys, equations**2)
    first_entry = np.searchsorted(target, np.arange(triangle(len(coefficients.names)) + 1))
    return Entries(
        equation, coef, (one * len(coef) + other)[order], firsts, first_entry.astype(np.int64),
        entry_pair.astype(np.int64),
    )  # fmt: skip


def _list_cells(seen: Observations, coefficients: Coefficients) -> tuple[Ints, Ints]:
    """Each one's equation and coefficient.

    A term such as price:C(store) is zero in all stores but one, and has no cells there.
    """
    stores, used = len(seen.stores), []
    for design, store_of in [(seen.selection, seen.store), (seen.outcome, seen.store[seen.visit])]:
        if design is not None:
            filled = design.values != 0
            terms = [filled[store_of == store].any(axis=0) for store in range(stores)]
            used.append(np.hstack([np.eye(stores, dtype=bool), terms]))
    equation, coef = np.nonzero(block_diag(*used)[:, coefficients.column])
    return equation, coef


def tabulate(
    entries: Entries, designs: Designs, side: Floats, first_step: Ints, first_slot: Ints
) -> Tabulated:
    """The outcome equation must borrow, if there is one."""
    stores, _, terms, _ = designs.selection.shape
    width = 1 + terms + designs.outcome.shape[1]
    # A cell's place in its equation's row: the constant, the selection's terms, the outcome's own.
    column = designs.column_of[entries.coef] - entries.equation // stores * (stores + terms)
    place = entries.equation * width + np.maximum(column - stores + 1, 0)
    products = zero_lanes((len(first_step) - 1, len(entries.entry_pair)))
    step_of_slot = np.repeat(np.arange(len(side)), np.diff(first_slot))
    for bundle, (start, end) in enumerate(pairwise(first_step)):
        rows = np.zeros((LANES, end - start, entries.equation.max() + 1, width))
        rows[:, :, :stores, 0] = np.abs(side[start:end]).transpose(2, 0, 1)
        rows[:, :, :stores, 1 : 1 + terms] = designs.selection[:, start:end].transpose(3, 1, 0, 2)
        slot, lane = np.nonzero(designs.store_at[first_slot[start] : first_slot[end]] < stores)
        slot += first_slot[start]
        step, store = step_of_slot[slot] - start, designs.store_at[slot, lane]
        rows[lane, step, stores + store] = rows[lane, step, store]
        rows[lane, step, stores + store, 1 + terms :] = designs.outcome[slot, :, lane]
        cells = rows.reshape(LANES, end - start, -1).take(place, axis=2)
        cells *= designs.factor[entries.coef]
        gram = (cells.swapaxes(1, 2) @ cells).reshape(LANES, -1).take(entries.cell_pairs, axis=1)
        products[bundle] = np.add.reduceat(gram, entries.first_cell_pair, axis=1).T
    return Tabulated(entries.first_entry, entries.entry_pair, products)

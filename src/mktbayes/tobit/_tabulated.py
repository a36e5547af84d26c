"""Each unit's cross-products of the designs, made once so that no sweep has to make them.

A *cell* is a coefficient's column in one equation. Two coefficients' precision is a sum over pairs
of their cells: the cells' product, times an element of the errors' precision. Pairs that share that
element make one *entry*.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mktbayes._core import LANES, zero_lanes
from mktbayes._types import Floats, Ints
from mktbayes.results import triangle

# They are not made if they would be more than this many times the size of the designs.
MOST_GROWTH = 4
# Tables need the unseen errors filled in, which slows a chain whose errors are strongly tied. With
# fewer coefficients than this, they save too little to make up for that.
FEWEST_COEFFICIENTS = 28


class Tabulated(NamedTuple):
    """See `Data` in _core/tobit_chain.pxi."""

    first_entry: Ints
    entry_pair: Ints
    products: Floats


UNTABULATED = Tabulated(np.zeros(1, np.int64), np.zeros(0, np.int64), np.zeros((0, LANES)))


def tables_pay(side: Floats, n_coef: int, outcome: bool) -> bool:
    unseen = outcome or (np.count_nonzero(side, axis=1) % side.shape[1]).any()
    return n_coef >= FEWEST_COEFFICIENTS or not unseen


def tabulate(
    side: Floats, selection: Floats, outcome: Floats, first_step: Ints, first_slot: Ints,
    column_of: Ints,
) -> Tabulated:  # fmt: skip
    """Or `UNTABULATED`, if there is no room."""
    stores, terms = selection.shape[1:3]
    equation, column, place = _list_cells(selection, outcome)
    bundles, equations = len(first_step) - 1, equation.max() + 1
    # Entries are at least a quarter of the cells' square.
    room = MOST_GROWTH * (side.size + selection.size + outcome.size) / (bundles * LANES)
    if len(column) ** 2 / 4 > room:
        return UNTABULATED
    coef = np.argsort(column_of)[column]
    one, other = np.nonzero(coef[:, None] >= coef)
    pair = np.sort([equation[one], equation[other]], axis=0).T @ [equations, 1]
    key = (triangle(coef[one]) + coef[other]) * equations**2 + pair
    order = np.argsort(key, kind="stable")
    keys, firsts = np.unique(key[order], return_index=True)
    if len(keys) > room:
        return UNTABULATED

    products, wanted = zero_lanes((bundles, len(keys))), (one * len(coef) + other)[order]
    outcome_terms = max(outcome.shape[1] - stores, 0)
    step_of_slot = np.repeat(np.arange(len(side)), np.diff(first_slot))
    for bundle, (start, end) in enumerate(pairwise(first_step)):
        rows = np.zeros((LANES, end - start, equations, 1 + max(terms, outcome_terms)))
        rows[:, :, :stores, 0] = np.abs(side[start:end]).transpose(2, 0, 1)
        rows[:, :, :stores, 1 : 1 + terms] = selection[start:end].transpose(3, 0, 1, 2)
        own = outcome[first_slot[start] : first_slot[end]]
        slot, store, lane = np.nonzero(own[:, :stores])
        visits = lane, step_of_slot[first_slot[start] + slot] - start, stores + store
        rows[*visits, 0], rows[*visits, 1 : 1 + outcome_terms] = 1, own[slot, stores:, lane]
        cells = rows.reshape(LANES, end - start, -1).take(equation * rows.shape[3] + place, axis=2)
        gram = (cells.swapaxes(1, 2) @ cells).reshape(LANES, -1)
        products[bundle] = np.add.reduceat(gram.take(wanted, axis=1), firsts, axis=1).T
    target, entry_pair = np.divmod(keys, equations**2)
    first_entry = np.searchsorted(target, np.arange(triangle(len(column_of)) + 1))
    return Tabulated(first_entry.astype(np.int64), entry_pair.astype(np.int64), products)


def _list_cells(selection: Floats, outcome: Floats) -> tuple[Ints, Ints, Ints]:
    """Each one's equation, its column in the designs, and its place: the intercept's is zero.

    A term such as price:C(store) is zero in all stores but one, and has no cells there.
    """
    stores = selection.shape[1]
    halves = [selection.any(axis=0).any(axis=-1)]
    if outcome.shape[1]:
        used = outcome[:, stores:] != 0
        halves.append(
            np.array([used.swapaxes(1, 2)[outcome[:, s] != 0].any(axis=0) for s in range(stores)])
        )
    cells, first_column = [], 0
    for half, used in enumerate(halves):
        store, place = np.nonzero(np.column_stack([np.ones(stores, bool), used]))
        column = first_column + np.where(place, stores + place - 1, store)
        cells.append([half * stores + store, column, place])
        first_column += stores + used.shape[1]
    equation, column, place = np.hstack(cells)
    return equation, column, place

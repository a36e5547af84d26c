"""Each unit's cross-products of the designs, computed once so that no sweep has to compute them.

The precision of a unit's coefficients is the sum of X'KX over its occasions, where X is the design
(equation x coefficient) and K is the error precision. Only K changes between sweeps. Two terms:

- A *cell* is an element of X that is not always zero: one coefficient in one equation.
- An *entry* is the sum, over a unit's occasions, of all products of two cells that belong to one
  pair of coefficients and are multiplied by the same element of K.

_core/models/tobit/tabulated_likelihood.pxi multiplies the entries by K and adds them up.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from mktbayes._core import LANES, zero_lanes
from mktbayes._utils.types import Floats, Ints
from mktbayes.results import triangle
from mktbayes.tobit._data.observations import Observations
from mktbayes.tobit._sampler.coefficients import Coefficients
from mktbayes.tobit._sampler.designs import Designs

# The table may be at most this many times the size of the two designs with no columns shared.
MAX_SIZE_RATIO = 4
# A table needs the missing errors imputed, which slows a chain whose errors are strongly
# correlated. With fewer coefficients than this, it saves too little time to make up for that.
MIN_COEFFICIENTS = 28


class Tabulated(NamedTuple):
    """`Data` in _core/models/tobit/chain.pxi gives each field's shape and meaning."""

    first_entry: Ints
    entry_element: Ints
    products: Floats


class Entries(NamedTuple):
    """Which products of cells make up each entry. It is the same for every unit."""

    equation: Ints  # by cell
    coef: Ints  # by cell
    cell_pairs: Ints  # each as left * n_cells + right, sorted by entry
    first_cell_pair: Ints  # by entry
    first_entry: Ints  # by pair of coefficients, as a lower triangle
    entry_element: Ints  # by entry: its element of K, as row * n_equations + column


UNTABULATED = Tabulated(np.zeros(1, np.int64), np.zeros(0, np.int64), np.zeros((0, LANES)))


def worth_tabulating(sign: Floats, n_coef: int, outcome: bool) -> bool:
    """Yes if the coefficients are many, or if there are no missing errors to impute."""
    any_missing = outcome or (np.count_nonzero(sign, axis=1) % sign.shape[1]).any()
    return n_coef >= MIN_COEFFICIENTS or not any_missing


def list_entries(
    data: Observations, coefficients: Coefficients, first_step: Ints, first_outcome_row: Ints
) -> Entries | None:
    """The table's entries, or None if it would be too large."""
    equation, coef = _list_cells(data, coefficients)
    stores, equations = len(data.stores), equation.max() + 1
    selection_size = first_step[-1] * stores * (1 + len(data.selection.names))
    design_size = selection_size + first_outcome_row[-1] * coefficients.outcome.sum()
    max_entries = MAX_SIZE_RATIO * design_size / (len(first_step) - 1)
    if len(coef) ** 2 / 4 > max_entries:  # a lower bound on the number of entries
        return None
    left, right = np.nonzero(coef[:, None] >= coef)
    element = np.sort([equation[left], equation[right]], axis=0).T @ [equations, 1]
    key = (triangle(coef[left]) + coef[right]) * equations**2 + element
    order = np.argsort(key, kind="stable")
    keys, firsts = np.unique(key[order], return_index=True)
    if len(keys) > max_entries:
        return None
    coef_pair, entry_element = np.divmod(keys, equations**2)
    first_entry = np.searchsorted(coef_pair, np.arange(triangle(len(coefficients.names)) + 1))
    return Entries(
        equation, coef, (left * len(coef) + right)[order], firsts, first_entry.astype(np.int64),
        entry_element.astype(np.int64),
    )  # fmt: skip


def _list_cells(data: Observations, coefficients: Coefficients) -> tuple[Ints, Ints]:
    """Each cell's equation and coefficient.

    A term such as price:C(store) is zero in all stores but one, and has no cells in the others.
    """
    stores, used = len(data.stores), []
    for design, store_of in [(data.selection, data.store), (data.outcome, data.store[data.visit])]:
        if design is not None:
            in_store = store_of == np.arange(stores)[:, None]
            terms = np.zeros((stores, design.values.shape[1]), bool)
            for j, column in enumerate(design.values.T):
                terms[:, j] = (in_store & (column != 0)).any(axis=1)
            used.append(np.hstack([np.eye(stores, dtype=bool), terms]))
    equation, coef = np.nonzero(block_diag(*used)[:, coefficients.column])
    return equation, coef


def tabulate(
    entries: Entries, designs: Designs, sign: Floats, first_step: Ints, first_outcome_row: Ints
) -> Tabulated:
    """Computes every unit's entries. An outcome equation must share the selection design."""
    stores, _, terms, lanes = designs.selection.shape
    width = 1 + terms + designs.outcome.shape[1]
    # Each equation's row holds the constant, the selection terms, then the unshared outcome terms.
    column = designs.column_of[entries.coef] - entries.equation // stores * (stores + terms)
    position = entries.equation * width + np.maximum(column - stores + 1, 0)
    products = zero_lanes((len(first_step) - 1, len(entries.entry_element)), lanes)
    step_of_row = np.repeat(np.arange(len(sign)), np.diff(first_outcome_row))
    factor, n_cells = designs.factor[entries.coef], len(position)
    pair_factor = np.outer(factor, factor).ravel()[entries.cell_pairs]
    first_pair = np.append(entries.first_cell_pair, len(entries.cell_pairs))
    adding = csr_array(
        (pair_factor, entries.cell_pairs, first_pair), (len(first_pair) - 1, n_cells**2)
    )
    for bundle, (start, end) in enumerate(pairwise(first_step)):
        # lane x equation x column x step
        rows = np.zeros((lanes, entries.equation.max() + 1, width, end - start))
        rows[:, :stores, 0] = np.abs(sign[start:end]).T
        rows[:, :stores, 1 : 1 + terms] = designs.selection[:, start:end].transpose(3, 0, 2, 1)
        outcome_row, lane = np.nonzero(
            designs.store_at[first_outcome_row[start] : first_outcome_row[end]] < stores
        )
        if len(lane):
            outcome_row += first_outcome_row[start]
            step, store = step_of_row[outcome_row] - start, designs.store_at[outcome_row, lane]
            rows[lane, stores + store, 0, step] = 1
            rows[:, stores:, 1:] = rows[:, :stores, 1:] * rows[:, stores:, :1]
            rows[lane, stores + store, 1 + terms :, step] = designs.outcome[outcome_row, :, lane]
        for one, cells in enumerate(rows.reshape(lanes, -1, end - start).take(position, axis=1)):
            products[bundle, :, one] = adding @ (cells @ cells.T).ravel()
    return Tabulated(entries.first_entry, entries.entry_element, products)

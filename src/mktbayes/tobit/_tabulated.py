"""Cross-products of the selection terms, made once so that no sweep has to make them."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mktbayes._core import LANES
from mktbayes._types import Floats, Ints

# They are not made if they would be more than this many times the size of the design.
MOST_GROWTH = 4


class Tabulated(NamedTuple):
    """See `Data` in _core/tobit_chain.pxi."""

    steps: Ints
    occasions: Floats
    term_sums: Floats
    term_products: Floats


def tabulate(design: Floats, side: Floats, first_step: Ints) -> Tabulated:
    n_steps, stores, terms, _ = design.shape
    rows = np.count_nonzero(side, axis=1)
    whole = ((rows == 0) | (rows == stores)).all(axis=1)
    if (stores + 1) * (terms + 1) * (len(first_step) - 1) > 4 * MOST_GROWTH * n_steps and terms:
        whole[:] = False
    bundles = len(first_step) - 1 if whole.any() else 0
    term, other_term = (index[:, None] for index in np.tril_indices(terms))
    store, other_store = np.tril_indices(stores)
    out = Tabulated(
        whole.astype(np.int32),
        np.zeros((bundles, LANES)),
        np.zeros((bundles, terms, stores, LANES)),
        np.zeros((bundles, len(term), len(store), LANES)),
    )
    for bundle, (start, end) in enumerate(pairwise(first_step[: bundles + 1])):
        chosen = start + np.flatnonzero(whole[start:end])
        out.occasions[bundle] = np.count_nonzero(rows[chosen], axis=0)
        out.term_sums[bundle] = design[chosen].sum(axis=0).swapaxes(0, 1)
        x = np.ascontiguousarray(design[chosen].reshape(len(chosen), stores * terms, LANES).T)
        products = (x @ x.swapaxes(1, 2)).T.reshape(stores, terms, stores, terms, LANES)
        # The precision is symmetric, so its entries (s, t) and (t, s) share one product.
        mirrored = products[other_store, term, store, other_term] * (store != other_store)[:, None]
        out.term_products[bundle] = products[store, term, other_store, other_term] + mirrored
    return out

"""The terms' means by store, and the random slopes that they make act mostly as intercepts."""

from typing import NamedTuple

import numpy as np

from mktbayes._utils.threads import slices
from mktbayes._utils.types import Floats, Ints
from mktbayes.tobit._data.observations import Observations
from mktbayes.tobit._sampler.coefficients import Coefficients

# A term makes a ridge if its stores' means hold more than this share of its sum of squares.
MIN_SHARE_IN_MEANS = 2 / 3
ROWS_AT_ONCE = 4096


class TermMeans(NamedTuple):
    values: Floats  # equation x slope, in the sampler's units. Zero in the other kind of equation
    ridges: Ints  # the random slopes for _core/models/tobit/slope_ridge.pxi


def find_term_means(data: Observations, coefficients: Coefficients) -> TermMeans:
    stores, first = len(data.stores), coefficients.n_intercepts
    means = np.zeros((first, len(coefficients.names)))
    share, size = np.zeros(len(coefficients.names)), np.hypot(*coefficients.terms)
    for outcome, design in enumerate([data.selection, data.outcome]):
        if design is None:
            continue
        store = data.store[data.visit] if outcome else data.store
        rows = np.bincount(store, minlength=stores)
        by_store = np.zeros((stores, len(design.names)))
        for part in slices(len(store), ROWS_AT_ONCE):
            by_store += (store[part] == np.arange(stores)[:, None]) @ design.values[part]
        by_store /= rows.clip(1)[:, None]
        slopes = np.flatnonzero((coefficients.outcome == outcome) & (coefficients.store < 0))
        slopes = slopes[np.argsort(coefficients.column[slopes])]
        means[outcome * stores :][:stores, slopes] = by_store
        share[slopes] = rows @ (by_store / size[slopes]) ** 2 / max(len(store), 1)
    means /= coefficients.sampler_scaling(coefficients.terms).spread
    return TermMeans(
        np.ascontiguousarray(means[:, first:]),
        np.flatnonzero(share[first : coefficients.n_random] > MIN_SHARE_IN_MEANS).astype(np.int64),
    )

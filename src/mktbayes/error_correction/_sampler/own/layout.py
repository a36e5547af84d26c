"""The data as the kernel reads them. _core/models/error_correction/own/chain.pxi has their uses.

A market's items lie along the lanes, in bundles of four. A spare lane is an item with no weeks.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mktbayes._core import LANES, cache_aligned_copy
from mktbayes._utils.types import Floats, Ints
from mktbayes.error_correction._sampler.layout import OPERATIONS_PER_STEP, PredictorCounts
from mktbayes.error_correction._sampler.own.columns import Columns, Matrix
from mktbayes.sampling import Batches, find_blocks, starts

MAX_FACTORS = 3
SLOW_DIRECTIONS = 8  # of one matrix. A random walk's eigenvalues fall as the square of their rank
NULL_EIGENVALUE = 1e-11  # of the largest
BUNDLES_IN_A_BATCH = 64


class Market(NamedTuple):
    n_items: int
    n_factors: int
    weeks: Columns  # whose `own` is bundle x row x column x lane, and `seasons` all shared
    exog_terms: Columns
    n_transitions: Floats
    active: Floats
    typical_variance: Floats
    own_gram: Floats
    gram: Floats
    eigenvectors: Floats
    eigenvalues: Floats
    slow_matrix: Ints
    slow_vectors: Floats
    terms: Floats
    rotated_terms: Floats
    term_gram: Floats


@dataclass(frozen=True)
class Layout:
    markets: list[Market]
    matrices: list[Matrix]
    predictors: PredictorCounts
    own_terms: Floats  # bundle x term x lane, over all markets
    n_cross_terms: int
    first_market: Ints  # of each block
    batches: Batches

    @property
    def n_items(self) -> Ints:
        return np.array([market.n_items for market in self.markets])

    @property
    def n_rivals(self) -> float:
        """That the average item has, and at least one. The cross priors shrink with it."""
        return max(1.0, float(np.average(self.n_items - 1, weights=self.n_items)))


def lay_out(
    columns: list[tuple[Columns, Columns]],
    variances: list[Floats],
    matrices: list[Matrix],
    slow: list[int],
    predictors: PredictorCounts,
    own_terms: Floats,
    cross_terms: Floats,
    lanes: int = LANES,
) -> Layout:
    """`columns` has each market's weeks and exog terms. The terms are pair x term, by market.

    `slow` lists the long-run matrices whose leading directions are also drawn item by item.
    """
    n_items = np.array([len(variance) for variance in variances])
    own_of = np.split(own_terms, np.cumsum(n_items)[:-1])
    cross_of = np.split(cross_terms, np.cumsum(n_items * (n_items - 1))[:-1])
    markets = [
        _lay_out_market(*pair, variance, matrices, slow, terms, lanes)
        for pair, variance, terms in zip(columns, variances, cross_of, strict=True)
    ]
    costs = [
        10 + m.weeks.rivals.size * -(-m.n_items // LANES) // OPERATIONS_PER_STEP for m in markets
    ]
    n_coef = 2 * predictors.instruments * max(own_terms.shape[1], cross_terms.shape[1])
    n_batches = -(-sum(len(m.active) for m in markets) // BUNDLES_IN_A_BATCH)
    return Layout(
        markets=markets,
        matrices=matrices,
        predictors=predictors,
        own_terms=np.concatenate([_by_bundle(terms, lanes) for terms in own_of]),
        n_cross_terms=cross_terms.shape[1],
        first_market=find_blocks(starts(costs), n_coef),
        # One block is enough, since these passes are a small part of a sweep.
        batches=Batches(BUNDLES_IN_A_BATCH, starts([n_batches])),
    )


def _lay_out_market(
    weeks: Columns,
    exog_terms: Columns,
    variance: Floats,
    matrices: list[Matrix],
    slow: list[int],
    pairs: Floats,
    lanes: int,
) -> Market:
    n, observed = len(variance), weeks.own[..., :1]
    gram = weeks.rivals.T @ weeks.rivals
    parts = np.einsum("aiaj->aij", gram.reshape(len(matrices), n, len(matrices), n))
    eigenvalues, eigenvectors = _diagonalise(parts)
    terms = np.zeros((n, n, pairs.shape[1]))
    terms[~np.eye(n, dtype=bool)] = pairs
    terms = terms.T  # term x attacker x victim
    pooled = [number for number, matrix in enumerate(matrices) if matrix.group >= 0]
    rivals = weeks.rivals.reshape(len(weeks.rivals), -1, n).swapaxes(0, 1)
    # victim x week x coefficient: what each of the cross level's coefficients multiplies.
    design = (rivals[pooled, None] @ terms).reshape(-1, len(weeks.rivals), n).T.copy()
    count = min(n, SLOW_DIRECTIONS)
    slow_matrix = np.repeat(np.array(slow, np.int64), count)
    slow_vectors = eigenvectors[slow][..., n - count :].swapaxes(1, 2).reshape(-1, n)
    along = np.einsum("qtj,qj->tq", rivals[slow_matrix], slow_vectors)
    weeks = weeks._replace(seasons=np.hstack([weeks.seasons, along]))
    exog_terms = exog_terms._replace(
        seasons=np.pad(exog_terms.seasons, [(0, 0), (0, along.shape[1])])
    )
    own = np.concatenate([observed * weeks.seasons, weeks.own[..., 3:]], axis=2)
    n_transitions = _by_bundle(observed.sum(axis=(1, 2)), lanes)
    return Market(
        n_items=n,
        n_factors=min(n // 2, MAX_FACTORS),
        weeks=_for_kernel(weeks, lanes),
        exog_terms=_for_kernel(exog_terms, lanes),
        n_transitions=n_transitions,
        active=(n_transitions > 0).astype(float),
        typical_variance=_by_bundle(variance, lanes, fill=1.0),
        own_gram=_by_bundle(own.swapaxes(1, 2) @ own, lanes),
        gram=gram,
        eigenvectors=np.ascontiguousarray(eigenvectors),
        eigenvalues=eigenvalues,
        slow_matrix=slow_matrix,
        slow_vectors=np.ascontiguousarray(slow_vectors),
        terms=_padded(terms, lanes),
        rotated_terms=_padded(eigenvectors[pooled, None].swapaxes(2, 3) @ terms, lanes),
        term_gram=_by_bundle(design.swapaxes(1, 2) @ design, lanes),
    )


def _diagonalise(grams: Floats) -> tuple[Floats, Floats]:
    """Ascending eigenvalues and their vectors. Rounding error does not choose their signs, nor the
    basis of the null space, so that a change of units leaves the draws as they were."""
    values, vectors = np.linalg.eigh(grams)
    scale, ramp = np.maximum(values[:, -1:], 1), np.sqrt(np.arange(2, len(grams[0]) + 2))
    null = vectors * (values < NULL_EIGENVALUE * scale)[:, None]
    projector = null @ null.swapaxes(1, 2)
    values, vectors = np.linalg.eigh(grams - scale[..., None] * (projector * ramp) @ projector)
    return values.clip(0), vectors * np.where(ramp @ vectors < 0, -1, 1)[:, None]


def _for_kernel(columns: Columns, lanes: int) -> Columns:
    rivals, seasons, own = columns
    return Columns(
        np.ascontiguousarray(rivals), np.ascontiguousarray(seasons), _by_bundle(own, lanes)
    )


def _padded(values: Floats, lanes: int, fill: float = 0.0) -> Floats:
    """With the last axis, of items, made up to whole bundles."""
    spare = np.full((*values.shape[:-1], -values.shape[-1] % lanes), fill)
    return cache_aligned_copy(np.concatenate([values, spare], axis=-1))


def _by_bundle(values: Floats, lanes: int, fill: float = 0.0) -> Floats:
    """From item x ... to bundle x ... x lane."""
    padded = _padded(np.moveaxis(values, 0, -1), lanes, fill)
    bundles = padded.reshape(*padded.shape[:-1], padded.shape[-1] // lanes, lanes)
    return cache_aligned_copy(np.moveaxis(bundles, -2, 0))

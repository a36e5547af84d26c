"""The log likelihood and its derivatives.

The parameters are the standardised coefficients, then alpha, then gamma.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import roots_hermitenorm

from mktbayes import _core
from mktbayes._utils.threads import map_threads
from mktbayes._utils.types import Floats
from mktbayes.strategic._data.games import Batch, Games

ALPHA, GAMMA = -2, -1  # their places among the parameters, so params[:ALPHA] is the coefficients
VALUES_PER_BATCH = 1 << 15


class Evaluation(NamedTuple):
    """The log likelihood and its derivatives at `params`."""

    params: Floats
    value: float
    scores: Floats  # game x parameter
    hessian: Floats  # zero if it was not asked for


@cache
def quadrature(nodes: int) -> tuple[Floats, Floats]:
    """Gauss-Hermite nodes and weights for a standard normal, less those whose weight underflows."""
    points, weights = roots_hermitenorm(nodes)
    return points[weights > 1e-290], weights[weights > 1e-290] / weights.sum()


@dataclass(frozen=True)
class Likelihood:
    """The data, and how to integrate over the shock. Call it with the parameters."""

    games: Games
    terms: Floats  # row x term, standardised
    signs: Floats  # by row: 1 for acting, and -1 for not
    nodes: int
    pairwise: bool
    cores: int

    def __call__(self, params: Floats, with_hessian: bool = True) -> Evaluation:
        size, fill = len(params), _core.strategic.fill_likelihoods
        nodes, weights = quadrature(self.nodes)
        if not params[GAMMA]:
            # Nothing depends on the node, and two of them give gamma's derivatives exactly.
            nodes, weights = quadrature(min(self.nodes, 2))
        scores = np.empty((len(self.games.sizes), size))

        def evaluate_batch(batch: Batch) -> tuple[float, Floats]:
            # The kernel differentiates in the players' indices. The chain rule then gives the
            # coefficients' derivatives once a game, and not at every node.
            terms, players = batch.by_game(self.terms), batch.players
            rows, count, hessian = self.terms[batch.rows], len(terms), np.zeros((size, size))
            values, index_scores = np.empty(count), np.empty((count, players + 2))
            index_hessians = np.empty((count, players + 2, players + 2)) if with_hessian else None
            index = (rows @ params[:ALPHA]).reshape(count, players)
            shared = params[ALPHA] * (players > 1), params[GAMMA], nodes, np.log(weights)
            results = values, index_scores, index_hessians
            fill(index, batch.by_game(self.signs), *shared, self.pairwise, *results)
            scores[batch.games, :ALPHA] = (index_scores[:, None, :players] @ terms)[:, 0]
            scores[batch.games, ALPHA:] = index_scores[:, players:]
            if index_hessians is not None:
                times_terms = (index_hessians[:, :players, :players] @ terms).reshape(rows.shape)
                hessian[:ALPHA, :ALPHA] = rows.T @ times_terms
                cross = index_hessians[:, :players, players:].reshape(-1, 2)
                hessian[:ALPHA, ALPHA:] = rows.T @ cross
                hessian[ALPHA:, :ALPHA] = hessian[:ALPHA, ALPHA:].T
                hessian[ALPHA:, ALPHA:] = index_hessians[:, players:, players:].sum(axis=0)
            return float(values.sum()), hessian

        parts = map_threads(evaluate_batch, list(self.games.batches(VALUES_PER_BATCH)), self.cores)
        hessian = sum((part[1] for part in parts), np.zeros((size, size)))
        return Evaluation(params, sum(part[0] for part in parts), scores, hessian)


def mean_probabilities(
    index: Floats, alpha: Floats | float, gamma: Floats | float, nodes: int
) -> Floats:
    """Game x player, averaged over the common shock. `alpha` and `gamma` may differ by game."""
    probabilities, count = np.empty(index.shape), len(index)
    _core.strategic.fill_mean_probabilities(
        np.ascontiguousarray(index),
        np.full(count, alpha * (index.shape[1] > 1), float),
        np.full(count, gamma, float),
        *quadrature(nodes if np.any(gamma) else 1),
        probabilities,
    )
    return probabilities

"""The log likelihood and its derivatives, in standard units: the coefficients, alpha, gamma."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import roots_hermitenorm

from mktbayes import _core
from mktbayes._utils.threads import map_threads
from mktbayes._utils.types import Floats
from mktbayes.strategic._data.games import Batch, Games

ALPHA, GAMMA = -2, -1
VALUES_A_BATCH = 1 << 15


class Point(NamedTuple):
    params: Floats
    value: float
    scores: Floats  # game x parameter
    hessian: Floats


@cache
def quadrature(nodes: int) -> tuple[Floats, Floats]:
    """Gauss-Hermite nodes and weights for a standard normal."""
    places, weights = roots_hermitenorm(nodes)
    return places[weights > 1e-290], weights[weights > 1e-290] / weights.sum()


@dataclass(frozen=True)
class Likelihood:
    games: Games
    terms: Floats
    signs: Floats
    nodes: int
    pairwise: bool
    cores: int

    def __call__(self, params: Floats, curved: bool = True) -> Point:
        size, fill = len(params), _core.strategic.fill_likelihoods
        nodes, weights = quadrature(self.nodes)
        if not params[GAMMA]:
            # Nothing depends on the node, and two of them give gamma's derivatives exactly.
            nodes, weights = quadrature(min(self.nodes, 2))
        scores = np.empty((len(self.games.sizes), size))

        def add(batch: Batch) -> tuple[float, Floats]:
            # The kernel works in the players' indices, and the terms come in once a game.
            terms, players = batch.of(self.terms), batch.players
            rows, count, hessian = self.terms[batch.rows], len(terms), np.zeros((size, size))
            values, own = np.empty(count), np.empty((count, players + 2))
            curves = np.empty((count, players + 2, players + 2)) if curved else None
            index = (rows @ params[:ALPHA]).reshape(count, players)
            shared = params[ALPHA] * (players > 1), params[GAMMA], nodes, np.log(weights)
            fill(index, batch.of(self.signs), *shared, self.pairwise, values, own, curves)
            scores[batch.games, :ALPHA] = (own[:, None, :players] @ terms)[:, 0]
            scores[batch.games, ALPHA:] = own[:, players:]
            if curves is not None:
                pulled = (curves[:, :players, :players] @ terms).reshape(rows.shape)
                hessian[:ALPHA, :ALPHA] = rows.T @ pulled
                hessian[:ALPHA, ALPHA:] = rows.T @ curves[:, :players, players:].reshape(-1, 2)
                hessian[ALPHA:, :ALPHA] = hessian[:ALPHA, ALPHA:].T
                hessian[ALPHA:, ALPHA:] = curves[:, players:, players:].sum(axis=0)
            return float(values.sum()), hessian

        parts = map_threads(add, list(self.games.batches(VALUES_A_BATCH)), self.cores)
        hessian = sum((part[1] for part in parts), np.zeros((size, size)))
        return Point(params, sum(part[0] for part in parts), scores, hessian)


def mean_chances(index: Floats, alpha: Floats | float, gamma: Floats | float, nodes: int) -> Floats:
    """game x player, over the common shock. `alpha` and `gamma` may differ by game."""
    chances, count = np.empty(index.shape), len(index)
    _core.strategic.fill_mean_chances(
        np.ascontiguousarray(index),
        np.full(count, alpha * (index.shape[1] > 1), float),
        np.full(count, gamma, float),
        *quadrature(nodes if np.any(gamma) else 1),
        chances,
    )
    return chances

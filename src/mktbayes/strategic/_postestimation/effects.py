"""Average marginal effects, with errors by the delta method."""

import numpy as np

from mktbayes._utils.threads import map_threads
from mktbayes._utils.types import Floats
from mktbayes.kernels import equilibrium
from mktbayes.strategic._data.games import Batch, Games
from mktbayes.strategic._estimation.likelihood import ALPHA, GAMMA, quadrature

VALUES_PER_BATCH = 1 << 18
# Each effect as a combination of three slopes of a player's probability: in its own index with the
# rivals' probabilities fixed, in its own index at the equilibrium, and in all the indices at once.
EFFECTS = {
    "direct": [1, 0, 0],
    "through_rivals": [-1, 1, 0],
    "total": [0, 1, 0],
    "on_rivals": [0, -1, 1],
}


def marginal_effects(
    games: Games, terms: Floats, params: Floats, covariance: Floats, nodes: int, cores: int
) -> dict[str, Floats]:
    """Each effect and its standard error, by term: a coefficient times a mean slope."""
    batches = list(games.batches(VALUES_PER_BATCH, order=3))
    sums = map_threads(
        lambda batch: _summed_slopes(batch.by_game(terms), batch, params, nodes), batches, cores
    )
    means, coef, columns = np.sum(sums, axis=0) / len(terms), params[:ALPHA], {}
    for name, weights in EFFECTS.items():
        # The value and then the gradient. With alpha fixed at 0 the rivals' effects are exactly 0.
        slope = weights @ means * (params[ALPHA] != 0 or name in ("direct", "total"))
        jacobian = np.outer(coef, slope[1:]) + slope[0] * np.eye(len(coef), len(params))
        columns[name] = coef * slope[0] + 0.0  # adding 0.0 turns -0.0 into 0.0
        columns[f"{name}_se"] = np.sqrt(((jacobian @ covariance) * jacobian).sum(axis=1).clip(0))
    return columns


def _summed_slopes(terms: Floats, batch: Batch, params: Floats, nodes: int) -> Floats:
    """The three slopes, summed over the rows: 3 x (the value, and then the gradient in params).

    `terms` is game x player x term.
    """
    players, out = batch.players, np.zeros((3, 1 + len(params)))
    index, alpha = terms @ params[:ALPHA], params[ALPHA]
    by_index = np.zeros((3, len(terms), players + 1))  # gradients in the indices and alpha
    for node, weight in zip(*quadrature(nodes), strict=True):
        shocked = index + params[GAMMA] * node
        probability, first, second = equilibrium(shocked, alpha, derivatives=2)
        utility = shocked + alpha * (probability.sum(axis=1, keepdims=True) - probability)
        density = np.exp(-(utility**2) / 2) / np.sqrt(2 * np.pi)
        values = density.sum(), np.einsum("gbb->", first[..., :-1]), first[..., :-1].sum()
        gradients = weight * np.stack(
            [
                -np.einsum("gb,gbi->gi", utility, first),
                np.einsum("gbbi->gi", second[:, :, :-1]),
                second[:, :, :-1].sum(axis=(1, 2)),
            ]
        )
        by_index += gradients
        out[:, 0] += weight * np.array(values)
        out[:, GAMMA] += node * gradients[..., :-1].sum(axis=(1, 2))
    out[:, 1:ALPHA] = np.einsum("sgb,gbk->sk", by_index[..., :-1], terms)
    out[:, ALPHA] = by_index[..., -1].sum(axis=1)
    return out

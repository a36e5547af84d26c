"""Average marginal effects, with errors by the delta method."""

import numpy as np

from mktbayes._utils.threads import map_threads
from mktbayes._utils.types import Floats
from mktbayes.kernels import equilibrium
from mktbayes.strategic._data.games import Batch, Games
from mktbayes.strategic._estimation.likelihood import ALPHA, GAMMA, quadrature

VALUES_A_BATCH = 1 << 18
# Each effect, from the slopes with rivals fixed, in one's own index, and in all the indices.
PARTS = {
    "direct": [1, 0, 0],
    "through_rivals": [-1, 1, 0],
    "total": [0, 1, 0],
    "on_rivals": [0, -1, 1],
}


def marginal_effects(
    games: Games, terms: Floats, params: Floats, spread: Floats, nodes: int, cores: int
) -> dict[str, Floats]:
    """An effect is a coefficient times a mean slope of the probabilities in the indices."""
    batches = list(games.batches(VALUES_A_BATCH, order=3))
    sums = map_threads(lambda batch: _slopes(batch.of(terms), batch, params, nodes), batches, cores)
    means, coef, columns = np.sum(sums, axis=0) / len(terms), params[:ALPHA], {}
    for name, weights in PARTS.items():
        slope = weights @ means * (params[ALPHA] != 0 or name in ("direct", "total"))
        jacobian = np.outer(coef, slope[1:]) + slope[0] * np.eye(len(coef), len(params))
        columns[name] = coef * slope[0] + 0.0
        columns[f"{name}_se"] = np.sqrt(((jacobian @ spread) * jacobian).sum(axis=1).clip(0))
    return columns


def _slopes(terms: Floats, batch: Batch, params: Floats, nodes: int) -> Floats:
    """Three slopes, summed over the rows: each one's value and then its gradient."""
    players, out = batch.players, np.zeros((3, 1 + len(params)))
    index, alpha = terms @ params[:ALPHA], params[ALPHA]
    local = np.zeros((3, len(terms), players + 1))
    for node, weight in zip(*quadrature(nodes), strict=True):
        shocked = index + params[GAMMA] * node
        chance, first, second = equilibrium(shocked, alpha, derivatives=2)
        utility = shocked + alpha * (chance.sum(axis=1, keepdims=True) - chance)
        density = np.exp(-(utility**2) / 2) / np.sqrt(2 * np.pi)
        values = density.sum(), np.einsum("gbb->", first[..., :-1]), first[..., :-1].sum()
        gradients = weight * np.stack(
            [
                -np.einsum("gb,gbi->gi", utility, first),
                np.einsum("gbbi->gi", second[:, :, :-1]),
                second[:, :, :-1].sum(axis=(1, 2)),
            ]
        )
        local += gradients
        out[:, 0] += weight * np.array(values)
        out[:, GAMMA] += node * gradients[..., :-1].sum(axis=(1, 2))
    out[:, 1:ALPHA] = np.einsum("sgb,gbk->sk", local[..., :-1], terms)
    out[:, ALPHA] = local[..., -1].sum(axis=1)
    return out

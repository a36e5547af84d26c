"""The probit game's fixed point."""

import math
from typing import Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from mktbayes import _core
from mktbayes._utils.arrays import as_finite
from mktbayes._utils.resources import resolve_cores
from mktbayes._utils.threads import map_threads, slices
from mktbayes._utils.types import Floats

CHANCES_A_CALL = 1 << 15


def alpha_range(players: int) -> tuple[float, float]:
    """The open interval in which the equilibrium is unique, whatever the indices."""
    root = math.sqrt(2 * math.pi)
    return (-root, root / (players - 1)) if players > 1 else (-math.inf, math.inf)


@overload
def equilibrium(
    index: ArrayLike, alpha: ArrayLike, *, derivatives: Literal[0] = 0, cores: int | None = 1
) -> Floats: ...
@overload
def equilibrium(
    index: ArrayLike, alpha: ArrayLike, *, derivatives: Literal[1, 2], cores: int | None = 1
) -> tuple[Floats, ...]: ...
def equilibrium(
    index: ArrayLike, alpha: ArrayLike, *, derivatives: int = 0, cores: int | None = 1
) -> Floats | tuple[Floats, ...]:
    """Solve P_b = Phi(index_b + alpha * the sum of the other players' P) in each market.

    Parameters
    ----------
    index
        Markets x players.
    alpha
        A number, or one for each market. It must lie strictly between -sqrt(2 pi) and
        sqrt(2 pi) / (players - 1), where the solution is unique.
    derivatives
        0, 1 or 2: how many orders of exact derivatives to return as well.
    cores
        Threads to use, or None for all that are available. The result does not depend on it.

    Returns
    -------
    The probabilities, shaped like `index`. With `derivatives`, a tuple of those, the Jacobians and
    perhaps the Hessians. Each order adds an axis of players + 1: the indices, and then alpha.
    """
    index = np.ascontiguousarray(as_finite("index", index, None, None))
    markets, players = index.shape
    alphas = np.full(markets, as_finite("alpha", alpha, *[markets][: np.ndim(alpha)]))
    if derivatives not in (0, 1, 2):
        raise ValueError(f"derivatives must be 0, 1 or 2, not {derivatives!r}")
    low, high = alpha_range(players)
    outside = alphas[(alphas <= low) | (alphas >= high)]
    if len(outside):
        raise ValueError(
            f"alpha must lie strictly between {low:.4f} and {high:.4f}, where the equilibrium of "
            f"{players} players is unique, but is {outside[0]}"
        )
    if players == 1:
        alphas[:] = 0  # there is no rival, so any alpha will do
    outs = [np.empty(index.shape + (players + 1,) * order) for order in range(int(derivatives) + 1)]
    fill = _core.strategic.fill_equilibria
    map_threads(
        lambda part: fill(index[part], alphas[part], *(out[part] for out in outs)),
        slices(markets, CHANCES_A_CALL // players) if players else [],
        resolve_cores(cores),
    )
    return tuple(outs) if derivatives else outs[0]

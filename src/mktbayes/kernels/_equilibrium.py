"""The equilibrium of the probit game, and the range of alpha in which it is unique."""

import math
from typing import Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from mktbayes import _core
from mktbayes._utils.arrays import as_finite
from mktbayes._utils.resources import resolve_cores
from mktbayes._utils.threads import map_threads, slices
from mktbayes._utils.types import Floats

PROBABILITIES_PER_CALL = 1 << 15  # the size of one thread's task


def alpha_range(players: int) -> tuple[float, float]:
    """The open interval in which the equilibrium is unique, whatever the indices."""
    limit = math.sqrt(2 * math.pi)
    return (-limit, limit / (players - 1)) if players > 1 else (-math.inf, math.inf)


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
        Markets x players: each player's utility of acting if no rival acts.
    alpha
        The rivals' effect: a number, or one for each market. It must lie strictly between
        -sqrt(2 pi) and sqrt(2 pi) / (players - 1), where the solution is unique.
    derivatives
        0, 1 or 2: how many orders of exact derivatives to return as well.
    cores
        Threads to use, or None for all that are available. The result does not depend on it.

    Returns
    -------
    numpy.ndarray or tuple of numpy.ndarray
        The probabilities, shaped like `index`. With `derivatives`, a tuple of those, the Jacobians
        and, for 2, the Hessians. Each order adds an axis of players + 1: the indices, then alpha.

    Examples
    --------
    With a negative alpha, each of two rivals acts less often than it would alone:

    >>> import mktbayes as mb
    >>> mb.kernels.equilibrium([[0.5, 0.5]], alpha=0).round(3)
    array([[0.691, 0.691]])
    >>> mb.kernels.equilibrium([[0.5, 0.5]], alpha=-1).round(3)
    array([[0.5, 0.5]])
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
    results = [
        np.empty(index.shape + (players + 1,) * order) for order in range(int(derivatives) + 1)
    ]
    fill = _core.strategic.fill_equilibria
    map_threads(
        lambda part: fill(index[part], alphas[part], *(result[part] for result in results)),
        slices(markets, PROBABILITIES_PER_CALL // players) if players else [],
        resolve_cores(cores),
    )
    return tuple(results) if derivatives else results[0]

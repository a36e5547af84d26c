"""The search for the highest maximum, from several starts."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mktbayes._utils.arguments import check_between, suggest, whole_number
from mktbayes._utils.types import Bools, Floats
from mktbayes.kernels import alpha_range
from mktbayes.strategic._estimation.likelihood import ALPHA, GAMMA, Likelihood
from mktbayes.strategic._estimation.newton import Optimum, maximise

Start = Mapping[str, float] | pd.Series
Starts = int | Start | Sequence[Start]

ALPHA_RANGE_SHARE = 0.999  # at the very ends of alpha's range the game's Jacobian can be singular
MIN_GAMMA, MAX_GAMMA = 1e-3, 20.0  # an estimate under the first is taken for zero


def plain_probit(likelihood: Likelihood) -> Optimum:
    """The ordinary probit, with alpha and gamma fixed at zero."""
    size = likelihood.terms.shape[1] + 2
    start = np.zeros(size)
    start[0] = ndtri((likelihood.signs > 0).mean())
    plain, unbounded = replace(likelihood, nodes=1, pairwise=False), np.full(size, np.inf)
    return maximise(plain, start, np.arange(size) < size - 2, (-unbounded, unbounded), 100)


def alpha_bounds(players: int) -> Floats:
    """The lowest and the highest alpha that a search or a simulation may use."""
    return ALPHA_RANGE_SHARE * np.array(alpha_range(players))


def find_bounds(likelihood: Likelihood) -> tuple[Floats, Floats]:
    """The lower and upper bounds. The likelihood is even in gamma, so gamma may cross zero."""
    high = np.full(likelihood.terms.shape[1] + 2, np.inf)
    high[GAMMA] = MAX_GAMMA
    low = -high
    low[ALPHA], high[ALPHA] = alpha_bounds(int(likelihood.games.sizes[-1]))
    return low, high


def find_starts(
    starts: Starts,
    likelihood: Likelihood,
    plain: Floats,
    estimated: Bools,
    names: list[str],
    to_user: Floats,
) -> list[Floats]:
    """Standardised starting values, from a count or from the user's mappings.

    Coefficients that a start leaves out come from `plain`, the ordinary probit's estimates.
    """
    low, high = (bound[ALPHA] for bound in find_bounds(likelihood))
    mean_rivals = likelihood.games.rivals_sum(likelihood.signs.clip(0)).mean()

    def start_at(alpha: float, gamma: float) -> Floats:
        """Scale the coefficients for the shock's variance, and offset the rivals' mean effect."""
        shared = np.where(estimated[ALPHA:], [alpha, gamma], 0)
        params = np.append(plain[:ALPHA] * math.hypot(1, shared[1]), shared)
        params[0] -= shared[0] * mean_rivals
        return params

    if isinstance(starts, Mapping | pd.Series):
        starts = [starts]
    if not isinstance(starts, Sequence) or isinstance(starts, str):
        count = whole_number("starts", starts, least=1)
        # A low-discrepancy sequence, which spreads any number of points evenly over the square.
        points = (0.5 + np.arange(1, count)[:, None] * [0.7548776662, 0.5698402910]) % 1
        pairs = [
            (1.8 * abs(a - 0.5) * (low if a < 0.5 else high), 0.1 + 1.9 * g) for a, g in points
        ]
        return [
            start_at(*pair)
            for pair in [(0, 0.5), *pairs][: count if estimated[ALPHA:].any() else 1]
        ]
    if not starts:
        raise ValueError("starts is empty")
    known, given_starts = (
        [name for name, is_estimated in zip(names, estimated, strict=True) if is_estimated],
        [],
    )
    for start in starts:
        if not isinstance(start, Mapping | pd.Series):
            raise TypeError(f'A start maps names to values, as {{"alpha": -1}} does, not {start!r}')
        given = {str(name): value for name, value in start.items()}
        for name, value in given.items():
            if name not in known:
                raise ValueError(f"The model has no parameter {name!r}. {suggest(name, known)}")
            check_between(f"the start of {name}", value, -1e100, 1e100)
        shared = dict(zip(names[ALPHA:], [0, 0.5], strict=True)) | given
        alpha, gamma = shared[names[ALPHA]], shared[names[GAMMA]]
        check_between(
            "the start of alpha", alpha, low / ALPHA_RANGE_SHARE, high / ALPHA_RANGE_SHARE
        )
        # At gamma = 0 its score vanishes, so a search that started there could never leave.
        params = to_user @ start_at(alpha, gamma := min(max(abs(gamma), 0.05), MAX_GAMMA))
        params[:ALPHA] = [given.get(*entry) for entry in zip(names, params[:ALPHA], strict=False)]
        given_starts.append(np.linalg.solve(to_user, params).astype(float))
    return given_starts


def maximise_from(
    start: Floats, likelihood: Likelihood, estimated: Bools, max_iterations: int
) -> Optimum:
    """Maximise from one start, and end with gamma positive or fixed at zero.

    A negative gamma is reflected. One near zero is fixed there and the rest are maximised again,
    unless the iterations have run out.
    """
    bounds = find_bounds(likelihood)
    optimum = maximise(likelihood, start, estimated, bounds, max_iterations)
    params, estimated = optimum.point.params.copy(), estimated.copy()
    if not estimated[GAMMA] or params[GAMMA] >= MIN_GAMMA:
        return optimum
    estimated[GAMMA] = params[GAMMA] <= -MIN_GAMMA or optimum.iterations == max_iterations
    params[GAMMA] = abs(params[GAMMA]) * estimated[GAMMA]
    last = maximise(likelihood, params, estimated, bounds, max_iterations - optimum.iterations)
    if not estimated[GAMMA] and last.point.hessian[GAMMA, GAMMA] > 0:  # zero is a saddle
        params[GAMMA], estimated[GAMMA] = 0.1, True
        restarted = maximise(likelihood, params, estimated, bounds, max_iterations)
        if restarted.point.params[GAMMA] >= MIN_GAMMA:
            last = restarted
    return last._replace(iterations=optimum.iterations + last.iterations)

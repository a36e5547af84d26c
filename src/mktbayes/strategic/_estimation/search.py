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
from mktbayes.strategic._estimation.newton import Climb, maximise

Start = Mapping[str, float] | pd.Series
Starts = int | Start | Sequence[Start]

INSIDE = 0.999  # of alpha's range: at its ends the fixed point's Jacobian is singular
LEAST_GAMMA, MOST_GAMMA = 1e-3, 20.0


def plain_probit(likelihood: Likelihood) -> Climb:
    size = likelihood.terms.shape[1] + 2
    start = np.zeros(size)
    start[0] = ndtri((likelihood.signs > 0).mean())
    plain, wide = replace(likelihood, nodes=1, pairwise=False), np.full(size, np.inf)
    return maximise(plain, start, np.arange(size) < size - 2, (-wide, wide), 100)


def find_bounds(likelihood: Likelihood) -> tuple[Floats, Floats]:
    """The likelihood is even in gamma, so the search may cross zero."""
    high = np.full(likelihood.terms.shape[1] + 2, np.inf)
    high[GAMMA] = MOST_GAMMA
    low = -high
    low[ALPHA], high[ALPHA] = INSIDE * np.array(alpha_range(int(likelihood.games.sizes[-1])))
    return low, high


def find_starts(
    starts: Starts,
    likelihood: Likelihood,
    plain: Floats,
    movable: Bools,
    names: list[str],
    to_user: Floats,
) -> list[Floats]:
    """What a start leaves out comes from the plain probit, moved to suit its alpha and gamma."""
    low, high = (bound[ALPHA] for bound in find_bounds(likelihood))
    rivals = likelihood.games.rivals_sum(likelihood.signs.clip(0)).mean()

    def around(alpha: float, gamma: float) -> Floats:
        shared = np.where(movable[ALPHA:], [alpha, gamma], 0)
        params = np.append(plain[:ALPHA] * math.hypot(1, shared[1]), shared)
        params[0] -= shared[0] * rivals
        return params

    if isinstance(starts, Mapping | pd.Series):
        starts = [starts]
    if not isinstance(starts, Sequence) or isinstance(starts, str):
        count = whole_number("starts", starts, least=1)
        # Two irrational rotations, which spread any number of points evenly.
        turns = (0.5 + np.arange(1, count)[:, None] * [0.7548776662, 0.5698402910]) % 1
        pairs = [(1.8 * abs(a - 0.5) * (low if a < 0.5 else high), 0.1 + 1.9 * g) for a, g in turns]
        return [
            around(*pair) for pair in [(0, 0.5), *pairs][: count if movable[ALPHA:].any() else 1]
        ]
    if not starts:
        raise ValueError("starts is empty")
    known, found = [name for name, moves in zip(names, movable, strict=True) if moves], []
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
        check_between("the start of alpha", alpha, low / INSIDE, high / INSIDE)
        # At zero gamma's score vanishes, and it could never leave.
        params = to_user @ around(alpha, gamma := min(max(abs(gamma), 0.05), MOST_GAMMA))
        params[:ALPHA] = [given.get(*entry) for entry in zip(names, params[:ALPHA], strict=False)]
        found.append(np.linalg.solve(to_user, params).astype(float))
    return found


def climb_from(
    start: Floats, likelihood: Likelihood, movable: Bools, most_iterations: int
) -> Climb:
    """Ends with gamma positive, or held at zero."""
    bounds = find_bounds(likelihood)
    climb = maximise(likelihood, start, movable, bounds, most_iterations)
    params, movable = climb.point.params.copy(), movable.copy()
    if not movable[GAMMA] or params[GAMMA] >= LEAST_GAMMA:
        return climb
    movable[GAMMA] = params[GAMMA] <= -LEAST_GAMMA or climb.iterations == most_iterations
    params[GAMMA] = abs(params[GAMMA]) * movable[GAMMA]
    last = maximise(likelihood, params, movable, bounds, most_iterations - climb.iterations)
    if not movable[GAMMA] and last.point.hessian[GAMMA, GAMMA] > 0:  # zero is a saddle
        params[GAMMA], movable[GAMMA] = 0.1, True
        again = maximise(likelihood, params, movable, bounds, most_iterations)
        if again.point.params[GAMMA] >= LEAST_GAMMA:
            last = again
    return last._replace(iterations=climb.iterations + last.iterations)

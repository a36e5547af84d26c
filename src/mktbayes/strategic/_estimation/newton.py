"""Maximising a likelihood that need not be concave, within bounds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mktbayes._utils.types import Bools, Floats
from mktbayes.strategic._estimation.likelihood import Evaluation

# On gradient @ step, the squared Newton decrement. Below it, a further step would move no estimate
# by 1e-5 standard errors.
TOLERANCE = 1e-11
MAX_STEP, MAX_HALVINGS = 3.0, 25


class Optimum(NamedTuple):
    """Where the search from one start ended, whether or not it converged."""

    point: Evaluation
    free: Bools  # the parameters that are estimated and are not stopped by a bound
    converged: bool
    iterations: int
    step: Floats  # the one that would come next


def maximise(
    objective: Callable[[Floats], Evaluation],
    start: Floats,
    estimated: Bools,
    bounds: tuple[Floats, Floats],
    max_iterations: int,
) -> Optimum:
    """Newton's method in the `estimated` parameters, projected onto the bounds.

    The Hessian's eigenvalues are made negative, so each step goes uphill. It is halved until it
    meets Armijo's condition. A saddle point does not count as convergence.
    """
    point, iteration = objective(np.clip(start, *bounds)), 0
    while True:
        gradient = point.scores.sum(axis=0)
        free, step = _direction(point, gradient, estimated, bounds)
        converged = bool(gradient @ step < TOLERANCE)
        if converged or iteration == max_iterations:
            values = np.linalg.eigvalsh(point.hessian[np.ix_(free, free)])
            saddle = values[-1] > 1e-6 * abs(values[0])
            return Optimum(point, free, converged and not saddle, iteration, step)
        length = min(1, MAX_STEP / np.abs(step).max())
        for _ in range(MAX_HALVINGS):
            trial = objective(np.clip(point.params + length * step, *bounds))
            predicted_gain = gradient @ (trial.params - point.params)
            # The last term allows for rounding, which near the maximum exceeds the gain.
            if trial.value - point.value >= 1e-4 * predicted_gain - 1e-12 * abs(point.value):
                break
            length /= 2
        else:
            return Optimum(point, free, False, iteration, step)
        point, iteration = trial, iteration + 1


def _direction(
    point: Evaluation, gradient: Floats, estimated: Bools, bounds: tuple[Floats, Floats]
) -> tuple[Bools, Floats]:
    """The free parameters and their Newton step. One that would cross its bound stays fixed."""
    outward = 1 * (point.params >= bounds[1]) - (point.params <= bounds[0])
    free = estimated & (outward * gradient <= 0)
    while True:
        values, vectors = np.linalg.eigh(-point.hessian[np.ix_(free, free)])
        values = np.abs(values).clip(max(1e-14 * np.abs(values).max(), 1e-200))
        step = np.zeros(len(free))
        step[free] = vectors @ (gradient[free] @ vectors / values)
        if not (outward * step > 0).any():
            return free, step
        free &= outward * step <= 0

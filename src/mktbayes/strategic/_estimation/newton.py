"""Maximising a likelihood that need not be concave, within bounds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mktbayes._utils.types import Bools, Floats
from mktbayes.strategic._estimation.likelihood import Point

GAIN = 1e-11  # twice what a further step promises: it would move no estimate by 1e-5 errors
LONGEST_STEP, HALVINGS = 3.0, 25


class Climb(NamedTuple):
    point: Point
    free: Bools  # those that may move, less those held by a bound
    converged: bool
    iterations: int
    step: Floats  # the one that would come next


def maximise(
    objective: Callable[[Floats], Point],
    start: Floats,
    movable: Bools,
    bounds: tuple[Floats, Floats],
    most_iterations: int,
) -> Climb:
    """Newton's method, with curvature of the wrong sign reflected, and a line search."""
    point, iteration = objective(np.clip(start, *bounds)), 0
    while True:
        gradient = point.scores.sum(axis=0)
        free, step = _direction(point, gradient, movable, bounds)
        converged = bool(gradient @ step < GAIN)
        if converged or iteration == most_iterations:
            values = np.linalg.eigvalsh(point.hessian[np.ix_(free, free)])
            saddle = values[-1] > 1e-6 * abs(values[0])
            return Climb(point, free, converged and not saddle, iteration, step)
        length = min(1, LONGEST_STEP / np.abs(step).max())
        for _ in range(HALVINGS):
            trial = objective(np.clip(point.params + length * step, *bounds))
            promised = gradient @ (trial.params - point.params)
            # Near the top, rounding in the value is larger than the gain.
            if trial.value - point.value >= 1e-4 * promised - 1e-12 * abs(point.value):
                break
            length /= 2
        else:
            return Climb(point, free, False, iteration, step)
        point, iteration = trial, iteration + 1


def _direction(
    point: Point, gradient: Floats, movable: Bools, bounds: tuple[Floats, Floats]
) -> tuple[Bools, Floats]:
    """A parameter at a bound is held there if the step would take it out."""
    outward = 1 * (point.params >= bounds[1]) - (point.params <= bounds[0])
    free = movable & (outward * gradient <= 0)
    while True:
        values, vectors = np.linalg.eigh(-point.hessian[np.ix_(free, free)])
        values = np.abs(values).clip(max(1e-14 * np.abs(values).max(), 1e-200))
        step = np.zeros(len(free))
        step[free] = vectors @ (gradient[free] @ vectors / values)
        if not (outward * step > 0).any():
            return free, step
        free &= outward * step <= 0

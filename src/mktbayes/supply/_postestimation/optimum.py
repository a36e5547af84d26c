"""The spending on each unit's inputs that maximises posterior expected output, within a budget.

Spending and its bounds are unit x input.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from mktbayes._utils.types import Bools, Floats

MOVES_PER_UNIT = 500
MAX_CLIMBS = 500


class ResponseCurves(NamedTuple):
    """In each draw, a unit's output is exp(log_scale) times the product of spending ** exponent."""

    log_scale: Floats  # draw x unit
    exponent: Floats  # draw x input

    def outputs(self, spending: Floats) -> Floats:
        """draw x unit."""
        return np.asarray(np.exp(self.log_scale + self.exponent @ _log(spending).T))

    def log_marginal_products(self, log_spending: Floats) -> tuple[Floats, Floats]:
        """unit x input: expected, up to a constant. And unit x input x input: their gradients."""
        logs, exponent = self.log_scale + self.exponent @ log_spending.T, self.exponent
        total = logsumexp(logs, axis=0)
        weights, size = np.exp(logs - total).T, exponent.shape[1]
        means = weights @ exponent
        squares = weights @ (exponent[:, :, None] * exponent[:, None]).reshape(-1, size * size)
        gradient = squares.reshape(-1, size, size) / means[..., None] - np.eye(size)
        return total[:, None] + np.log(means) - log_spending, gradient


def equalise_marginal_products(
    response: ResponseCurves, budget: float, low: Floats, high: Floats
) -> Floats:
    """The exact optimum, at which all spending inside its bounds has one marginal product.

    Newton's method finds the spending at a given expected marginal product. Brent's method finds
    the product at which that uses up the budget.
    """
    log_low, log_high = (_log(bound).clip(-700) for bound in (low.clip(1e-300 * budget), high))
    log_low = np.minimum(log_low, log_high)
    logs = np.clip(np.log(budget / low.size), log_low, log_high)

    def spending(log_target: float) -> Floats:
        nonlocal logs  # each search starts where the last one ended
        for _ in range(200):  # the log products are convex in log spending, so this converges
            product, gradient = response.log_marginal_products(logs)
            step = _bounded_step(product - log_target, gradient, log_low - logs, log_high - logs)
            logs = (logs + step).clip(log_low, log_high)
            if np.abs(step).max() < 1e-10:
                break
        return np.asarray(np.exp(logs).clip(low, high))

    guess, reach = float(np.median(response.log_marginal_products(logs)[0])), 1.0
    while spending(guess - reach).sum() < budget or spending(guess + reach).sum() > budget:
        reach *= 4
        if reach > 1e4:  # units that can produce nothing would have to take the rest
            return scale_to_budget(
                np.maximum(spending(guess - reach), 1e-30 * budget), budget, low, high
            )
    solution = brentq(lambda x: spending(x).sum() - budget, guess - reach, guess + reach)
    return scale_to_budget(spending(solution), budget, low, high)


def _bounded_step(gap: Floats, gradient: Floats, least: Floats, most: Floats) -> Floats:
    """The step that makes gap + gradient @ step zero, except where a bound stops it.

    More of one input raises the others' marginal products. So the step can start at its least, and
    free one input after another, without ever going back (Chandrasekaran's algorithm).
    """
    size = gap.shape[1]

    def left(step: Floats) -> Floats:
        return np.asarray(gap + (gradient @ step[..., None])[..., 0])

    def solve(at_least: Bools, at_most: Bools) -> Floats:
        fixed = at_least | at_most
        matrix = np.where(fixed[..., None], np.eye(size), gradient)
        target = np.where(fixed, np.where(at_least, least, most), -gap)
        return np.asarray(np.linalg.solve(matrix, target[..., None])[..., 0])

    step, at_least = least, np.ones(gap.shape, bool)
    for _ in range(size):
        at_least &= left(step) <= 0
        at_most = ~at_least
        for _ in range(size + 1):  # likewise, from the most downward
            step = solve(at_least, at_most)
            at_most &= left(step) >= 0
    return step


def scale_to_budget(amounts: Floats, budget: float, low: Floats, high: Floats) -> Floats:
    """Multiplies the amounts by the factor at which, clipped to the bounds, they use the budget."""
    if abs(amounts.clip(low, high).sum() - budget) <= 1e-12 * budget:
        return np.asarray(amounts.clip(low, high))
    log_factor = brentq(lambda x: (amounts * np.exp(x)).clip(low, high).sum() / budget - 1, -99, 99)
    return np.asarray((amounts * np.exp(log_factor)).clip(low, high))


def anneal(
    response: ResponseCurves, start: Floats, low: Floats, high: Floats, rng: np.random.Generator
) -> Floats:
    """Simulated annealing of one input, as in the paper's appendix B. Returns the best visited.

    Each move transfers a random sum between two units. As the temperature falls, fewer moves that
    lose output are accepted.
    """
    scale, exponent = np.ascontiguousarray(np.exp(response.log_scale).T), response.exponent[:, 0]

    def output(unit: int, amount: float) -> float:
        return float(scale[unit] @ amount**exponent)

    amounts, low, high = start[:, 0].copy(), low[:, 0], high[:, 0]
    outputs = np.array([output(unit, amount) for unit, amount in enumerate(amounts)])
    best, best_output = amounts.copy(), outputs.sum()
    for temperature in outputs.mean() * np.geomspace(0.3, 1e-9, MOVES_PER_UNIT * len(start)):
        giver, taker = rng.choice(len(start), 2, replace=False)
        max_transfer = min(amounts[giver] - low[giver], high[taker] - amounts[taker])
        moved = max_transfer * min(1, 10 ** rng.uniform(-4, 0.5))
        less, more = max(amounts[giver] - moved, low[giver]), amounts[taker] + moved
        new_outputs = output(giver, less), output(taker, more)
        if sum(new_outputs) - outputs[giver] - outputs[taker] > -temperature * rng.exponential():
            amounts[[giver, taker]], outputs[[giver, taker]] = (less, more), new_outputs
            if outputs.sum() > best_output:
                best, best_output = amounts.copy(), outputs.sum()
    return best[:, None]


def climb(response: ResponseCurves, start: Floats, low: Floats, high: Floats) -> Floats:
    """A local optimum for several inputs, by minorising and maximising.

    The log of expected output is convex in log spending, so it lies above its tangent. The tangent
    is highest where spending goes with each amount's expected output times its exponent.
    """
    spending, budget, last = start, start.sum(), 0.0
    for _ in range(MAX_CLIMBS):
        outputs = response.outputs(spending)
        if outputs.sum() <= last * (1 + 1e-10):
            break
        last, slopes = outputs.sum(), outputs.T @ response.exponent
        wanted = (slopes / np.abs(slopes).sum()).clip(1e-30) * budget
        spending = scale_to_budget(wanted, budget, low, high)
    return spending


def concentrate(response: ResponseCurves, budget: float, low: Floats, high: Floats) -> Floats:
    """A start for increasing returns: the best units take all that they may, in the best mix."""
    mix = response.exponent.mean(axis=0).clip(0.01)
    mix, spending = mix / mix.sum(), low.copy()
    for unit in np.argsort(-response.outputs(np.tile(budget * mix, (len(low), 1))).sum(axis=0)):
        room = min(budget - spending.sum() + low[unit].sum(), high[unit].sum())
        if room > low[unit].sum() * (1 + 1e-9) + 1e-12 * budget:
            spending[unit] = scale_to_budget(room * mix, room, low[unit], high[unit])
    return spending


def _log(spending: Floats) -> Floats:
    """At zero, so low that any positive exponent gives no output, but finite: nought gives one."""
    return np.log(spending, out=np.full(spending.shape, -1e300), where=spending > 0)

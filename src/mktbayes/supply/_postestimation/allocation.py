"""Sharing a budget among units, to maximise posterior expected output."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import logsumexp

from mktbayes._utils.arguments import check_between
from mktbayes._utils.errors import IdentificationWarning, warn
from mktbayes._utils.types import Floats
from mktbayes.results import central_interval
from mktbayes.supply._plots import plot_allocation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOVES_PER_UNIT = 500


class ResponseCurves(NamedTuple):
    """In each draw, a unit's output is exp(log_scale) * amount ** exponent."""

    log_scale: Floats  # draw x unit
    exponent: Floats  # draw x 1

    def outputs(self, amounts: Floats) -> Floats:
        return np.asarray(np.exp(self.log_scale) * amounts**self.exponent)


@dataclass(frozen=True, repr=False)
class Allocation:
    """An optimal allocation of one input, from `CobbDouglasFit.allocate`.

    Attributes
    ----------
    input
        The input's name.
    table
        By unit: the `observed` and the `optimal` amount, and the expected output from each,
        `observed_output` and `optimal_output`.
    gain, gain_low, gain_high
        The expected rise in total output, and its central interval.
    method
        "exact" or "annealing".
    """

    input: str
    table: pd.DataFrame
    gain: float
    gain_low: float
    gain_high: float
    method: str

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot each unit's optimal amount against its observed one, as in the paper's figure 2.

        Parameters
        ----------
        ax
            The Axes to draw on. By default, a new figure's.

        Returns
        -------
        matplotlib.axes.Axes
            The Axes drawn on.
        """
        return plot_allocation(self.table, self.input, self._describe_gain().capitalize(), ax)

    def __repr__(self) -> str:
        what = f"{self.input} to {len(self.table)} units, {self.method}"
        return f"<Allocation of {what}: {self._describe_gain()}>"

    def _describe_gain(self) -> str:
        return (
            f"expected output changes by {self.gain:+.4g} ({self.gain_low:.4g} to "
            f"{self.gain_high:.4g}), from {self.table['observed_output'].sum():.4g}"
        )


def allocate(
    name: str,
    response: ResponseCurves,
    observed: Floats,
    labels: pd.Index,
    budget: float | None,
    bounds: tuple[Any, Any] | None,
    prob: float,
    seed: int,
) -> Allocation:
    """`observed` and `labels` are by unit. See `CobbDouglasFit.allocate` for the options."""
    budget = float(observed.sum()) if budget is None else budget
    check_between("budget", budget, 0)
    if bounds is not None and (not isinstance(bounds, tuple | list) or len(bounds) != 2):
        raise TypeError(f"bounds must be a pair, the least and the most, not {bounds!r}")
    lower_bound, upper_bound = bounds or (None, None)
    exponent = response.exponent
    concave, unbounded = bool(((exponent > 0) & (exponent < 1)).all()), (exponent <= 0).any()
    # A negative exponent makes output infinite at zero, so the default lower bound is then the
    # smallest observed amount, scaled down if the budget is.
    floor = observed.min() * min(1, budget / observed.sum()) if unbounded else 0
    high = _read_bound(upper_bound, np.inf, labels)
    low = (
        np.minimum(floor, high) if lower_bound is None else _read_bound(lower_bound, floor, labels)
    )
    if (low < 0).any() or (low > high).any() or (unbounded and not low.all()):
        raise ValueError(
            "The least amount must not be negative or over the most. Nor may it be zero if some "
            "draws of the exponent are negative, since output would then be infinite."
        )
    if not low.sum() * (1 - 1e-12) <= budget <= high.sum() * (1 + 1e-12):
        raise ValueError(
            f"The bounds allow a total from {low.sum():g} to {high.sum():g}, not {budget:g}."
        )
    if budget <= low.sum() * (1 + 1e-12) or budget >= high.sum() * (1 - 1e-12):
        # The bounds leave only one allocation, which is therefore exact.
        optimal, concave = low if budget <= low.sum() * (1 + 1e-12) else high, True
    elif concave:
        optimal = _equalise_marginal_products(response, budget, low, high.clip(max=budget))
    else:
        warn(
            f"The exponent of {name!r} is not between 0 and 1 in "
            f"{((exponent <= 0) | (exponent >= 1)).mean():.1%} of the draws, so the optimum was "
            "sought by annealing, and may be a local one at the bounds."
            + f" No unit gets under {floor:.4g}."
            * bool(lower_bound is None and unbounded),
            IdentificationWarning,
        )
        start = _scale_to_budget(observed, budget, low, high)
        optimal = _anneal(response, start, low, high, np.random.default_rng(seed))
    before, after = response.outputs(observed), response.outputs(optimal)
    columns = {"observed": observed, "optimal": optimal}
    columns |= {"observed_output": before.mean(axis=0), "optimal_output": after.mean(axis=0)}
    gains = (after - before).sum(axis=1)
    ends = [float(end) for end in central_interval(gains, prob)]
    method = "exact" if concave else "annealing"
    return Allocation(name, pd.DataFrame(columns, labels), gains.mean(), ends[0], ends[1], method)


def _read_bound(bound: Any, default: float, labels: pd.Index) -> Floats:
    """One of the user's two bounds, as a value for each unit."""
    if isinstance(bound, pd.Series) and not bound.index.equals(labels):
        named = labels.name is None or bound.index.name == labels.name
        if not (named and bound.index.is_unique):
            raise ValueError(
                f"A Series of bounds needs each unit once in its index, named "
                f"{labels.name!r}. To take its values in the rows' order, pass .to_numpy()."
            )
        bound = bound.reindex(labels)
    values = np.asarray(default if bound is None else bound, float)
    if values.shape not in ((), (len(labels),)) or np.isnan(values).any():
        raise ValueError(f"A bound must be a number, or have one for each of {len(labels)} units.")
    return np.full(len(labels), values)


def _equalise_marginal_products(
    response: ResponseCurves, budget: float, low: Floats, high: Floats
) -> Floats:
    """The exact optimum, at which all units inside their bounds have one marginal product.

    Newton's method finds the units' amounts at a given expected marginal product. Brent's method
    finds the product at which those amounts use up the budget.
    """
    # In each draw, a unit's log marginal product is linear in its log amount. The draws are summed
    # and not averaged, which scales all units' products alike.
    intercept, slope = response.log_scale + np.log(response.exponent), response.exponent - 1
    log_bounds = np.log([np.maximum(bound, 1e-300 * budget) for bound in (low, high)]).clip(-700)
    log_amounts = log_bounds.mean(axis=0)

    def amounts(log_target: float) -> Floats:
        nonlocal log_amounts  # each search starts where the last one ended
        for _ in range(200):  # the log product is convex in the log amount, so this converges
            terms = intercept + slope * log_amounts
            log_product = logsumexp(terms, axis=0)
            step = (log_target - log_product) / (np.exp(terms - log_product) * slope).sum(axis=0)
            log_amounts, previous = (log_amounts + step).clip(*log_bounds), log_amounts
            if np.abs(log_amounts - previous).max() < 1e-11:
                break
        return np.asarray(np.exp(log_amounts).clip(low, high))

    at_low, at_high = (logsumexp(intercept + slope * bound, axis=0) for bound in log_bounds)
    solution = brentq(lambda x: amounts(x).sum() - budget, at_high.min() - 1, at_low.max() + 1)
    return _scale_to_budget(amounts(solution), budget, low, high)


def _scale_to_budget(amounts: Floats, budget: float, low: Floats, high: Floats) -> Floats:
    """Multiplies the amounts by the factor at which, clipped to the bounds, they use the budget."""
    if abs(amounts.clip(low, high).sum() - budget) <= 1e-12 * budget:
        return np.asarray(amounts.clip(low, high))
    log_factor = brentq(lambda x: (amounts * np.exp(x)).clip(low, high).sum() / budget - 1, -99, 99)
    return np.asarray((amounts * np.exp(log_factor)).clip(low, high))


def _anneal(
    response: ResponseCurves, start: Floats, low: Floats, high: Floats, rng: np.random.Generator
) -> Floats:
    """Simulated annealing, as in the paper's appendix B. Returns the best allocation visited.

    Each move transfers a random amount between two units. As the temperature falls, fewer moves
    that lose output are accepted.
    """
    scale, exponent = np.ascontiguousarray(np.exp(response.log_scale).T), response.exponent[:, 0]

    def output(unit: int, amount: float) -> float:
        return float(scale[unit] @ amount**exponent)

    amounts, moves = start.copy(), MOVES_PER_UNIT * len(start)
    outputs = np.array([output(unit, amount) for unit, amount in enumerate(amounts)])
    best, best_output = amounts.copy(), outputs.sum()
    for temperature in outputs.mean() * np.geomspace(0.3, 1e-9, moves):
        giver, taker = rng.choice(len(start), 2, replace=False)
        max_transfer = min(amounts[giver] - low[giver], high[taker] - amounts[taker])
        moved = max_transfer * min(1, 10 ** rng.uniform(-4, 0.5))
        less, more = max(amounts[giver] - moved, low[giver]), amounts[taker] + moved
        new_outputs = output(giver, less), output(taker, more)
        if sum(new_outputs) - outputs[giver] - outputs[taker] > -temperature * rng.exponential():
            amounts[[giver, taker]], outputs[[giver, taker]] = (less, more), new_outputs
            if outputs.sum() > best_output:
                best, best_output = amounts.copy(), outputs.sum()
    return best

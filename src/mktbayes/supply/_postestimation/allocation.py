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
from mktbayes.results import central_interval, panels, title

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOVES_A_UNIT = 500


class Response(NamedTuple):
    """In each draw, a unit's output is exp(log_scale) * amount ** exponent."""

    log_scale: Floats  # draw x unit
    exponent: Floats  # draw x 1

    def outputs(self, amounts: Floats) -> Floats:
        return np.asarray(np.exp(self.log_scale) * amounts**self.exponent)


@dataclass(frozen=True, repr=False)
class Allocation:
    """What `CobbDouglasFit.allocate` found.

    Attributes
    ----------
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
        """Plot each unit's optimal amount against its observed one: the paper's figure 2."""
        panel: Axes = panels(ax, 1, 4.5)[0]
        amounts = self.table[["observed", "optimal"]].to_numpy()
        panel.plot(*amounts.T, "o", alpha=0.8)
        ends = [amounts.min(), amounts.max()]
        panel.plot(ends, ends, color="0.6", linewidth=0.8, zorder=0, label="no change")
        panel.legend(frameon=False)
        if 0 < 30 * ends[0] < ends[1]:
            panel.set(xscale="log", yscale="log")
        panel.set_xlabel(f"observed {self.input}", parse_math=False)
        panel.set_ylabel(f"optimal {self.input}", parse_math=False)
        title(panel, self._gain().capitalize())
        return panel

    def __repr__(self) -> str:
        what = f"{self.input} to {len(self.table)} units, {self.method}"
        return f"<Allocation of {what}: {self._gain()}>"

    def _gain(self) -> str:
        return (
            f"expected output changes by {self.gain:+.4g} ({self.gain_low:.4g} to "
            f"{self.gain_high:.4g}), from {self.table['observed_output'].sum():.4g}"
        )


def allocate(
    name: str,
    response: Response,
    observed: Floats,
    labels: pd.Index,
    budget: float | None,
    bounds: tuple[Any, Any] | None,
    prob: float,
    seed: int,
) -> Allocation:
    budget = float(observed.sum()) if budget is None else budget
    check_between("budget", budget, 0)
    if bounds is not None and (not isinstance(bounds, tuple | list) or len(bounds) != 2):
        raise TypeError(f"bounds must be a pair, the least and the most, not {bounds!r}")
    least, most = bounds or (None, None)
    exponent = response.exponent
    concave, unbounded = bool(((exponent > 0) & (exponent < 1)).all()), (exponent <= 0).any()
    floor = observed.min() * min(1, budget / observed.sum()) if unbounded else 0
    high = _read_bound(most, np.inf, labels)
    low = np.minimum(floor, high) if least is None else _read_bound(least, floor, labels)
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
        optimal, concave = low if budget <= low.sum() * (1 + 1e-12) else high, True
    elif concave:
        optimal = _equalise_margins(response, budget, low, high.clip(max=budget))
    else:
        warn(
            f"The exponent of {name!r} is not between 0 and 1 in "
            f"{((exponent <= 0) | (exponent >= 1)).mean():.1%} of the draws, so the optimum was "
            "sought by annealing, and may be a local one at the bounds."
            + f" No unit gets under {floor:.4g}."
            * bool(least is None and unbounded),
            IdentificationWarning,
        )
        start = _fit_budget(observed, budget, low, high)
        optimal = _anneal(response, start, low, high, np.random.default_rng(seed))
    before, after = response.outputs(observed), response.outputs(optimal)
    columns = {"observed": observed, "optimal": optimal}
    columns |= {"observed_output": before.mean(axis=0), "optimal_output": after.mean(axis=0)}
    gains = (after - before).sum(axis=1)
    ends = [float(end) for end in central_interval(gains, prob)]
    method = "exact" if concave else "annealing"
    return Allocation(name, pd.DataFrame(columns, labels), gains.mean(), ends[0], ends[1], method)


def _read_bound(bound: Any, default: float, labels: pd.Index) -> Floats:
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


def _equalise_margins(response: Response, budget: float, low: Floats, high: Floats) -> Floats:
    """Finds the expected marginal product at which the units' amounts use up the budget."""
    base, slope = response.log_scale + np.log(response.exponent), response.exponent - 1
    ends = np.log([np.maximum(low, 1e-300 * budget), np.maximum(high, 1e-300 * budget)]).clip(-700)
    logs = ends.mean(axis=0)

    def amounts(log_margin: float) -> Floats:
        nonlocal logs
        for _ in range(200):  # the log margin is convex in the log amount, so Newton converges
            terms = base + slope * logs
            own = logsumexp(terms, axis=0)
            step = (log_margin - own) / (np.exp(terms - own) * slope).sum(axis=0)
            logs, last = (logs + step).clip(*ends), logs
            if np.abs(logs - last).max() < 1e-11:
                break
        return np.asarray(np.exp(logs).clip(low, high))

    at_most, at_least = (logsumexp(base + slope * end, axis=0) for end in ends)
    found = brentq(lambda x: amounts(x).sum() - budget, at_least.min() - 1, at_most.max() + 1)
    return _fit_budget(amounts(found), budget, low, high)


def _fit_budget(amounts: Floats, budget: float, low: Floats, high: Floats) -> Floats:
    """Scales them, within their bounds."""
    if abs(amounts.clip(low, high).sum() - budget) <= 1e-12 * budget:
        return np.asarray(amounts.clip(low, high))
    factor = brentq(lambda x: (amounts * np.exp(x)).clip(low, high).sum() / budget - 1, -99, 99)
    return np.asarray((amounts * np.exp(factor)).clip(low, high))


def _anneal(
    response: Response, start: Floats, low: Floats, high: Floats, rng: np.random.Generator
) -> Floats:
    """Appendix B: random transfers between two units, with ever fewer losses accepted."""
    scale, exponent = np.ascontiguousarray(np.exp(response.log_scale).T), response.exponent[:, 0]

    def output(unit: int, amount: float) -> float:
        return float(scale[unit] @ amount**exponent)

    amounts, moves = start.copy(), MOVES_A_UNIT * len(start)
    outputs = np.array([output(unit, amount) for unit, amount in enumerate(amounts)])
    best, most = amounts.copy(), outputs.sum()
    for heat in outputs.mean() * np.geomspace(0.3, 1e-9, moves):
        giver, taker = rng.choice(len(start), 2, replace=False)
        room = min(amounts[giver] - low[giver], high[taker] - amounts[taker])
        moved = room * min(1, 10 ** rng.uniform(-4, 0.5))
        less, more = max(amounts[giver] - moved, low[giver]), amounts[taker] + moved
        found = output(giver, less), output(taker, more)
        if sum(found) - outputs[giver] - outputs[taker] > -heat * rng.exponential():
            amounts[[giver, taker]], outputs[[giver, taker]] = (less, more), found
            if outputs.sum() > most:
                best, most = amounts.copy(), outputs.sum()
    return best

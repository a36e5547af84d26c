"""Sharing a budget among units and inputs: the options, and the result."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mktbayes._utils.arguments import check_between, column_list, suggest
from mktbayes._utils.errors import IdentificationWarning, warn
from mktbayes._utils.types import Floats
from mktbayes.results import central_interval, describe_change, flat, require_unit_draws
from mktbayes.supply._data.observations import read_sizes
from mktbayes.supply._plots import plot_allocation
from mktbayes.supply._postestimation import optimum
from mktbayes.supply._postestimation.optimum import ResponseCurves

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False)
class Allocation:
    """An optimal allocation of a budget, from `CobbDouglasFit.allocate`.

    Attributes
    ----------
    input
        The input's name, or a tuple of the names if they were not given as one string.
    table
        By unit: the `observed` and the `optimal` amount, and the expected output from each,
        `observed_output` and `optimal_output`. With a tuple of inputs, `table["observed"]` and
        `table["optimal"]` have a column for each.
    gain, gain_low, gain_high
        The expected rise in total output, and its central interval.
    method
        "exact", "annealing" or "local search".
    budget
        The total of the optimal amounts times their prices.
    """

    input: str | tuple[str, ...]
    table: pd.DataFrame
    gain: float
    gain_low: float
    gain_high: float
    method: str
    budget: float = math.nan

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
        return plot_allocation(self.table, self._names, self._describe_gain().capitalize(), ax)

    def __repr__(self) -> str:
        what = f"{' and '.join(self._names)} to {len(self.table)} units, {self.method}"
        return f"<Allocation of {what}: {self._describe_gain()}>"

    @property
    def _names(self) -> tuple[str, ...]:
        return column_list("input", self.input)

    def _describe_gain(self) -> str:
        change = describe_change(self.gain, self.gain_low, self.gain_high)
        total = float(f"{self.table['observed_output'].sum():.4g}")
        return f"expected output {change}, from {total:,.12g}"


def allocate(
    fit: Any,
    input: str | Sequence[str] | None,
    budget: float | None,
    bounds: Any,
    prices: Any,
    weighted: bool,
    prob: float,
) -> Allocation:
    """See `CobbDouglasFit.allocate` for the options."""
    known, observations = list(fit.model.inputs), fit._labeller.observations
    names = known if input is None else list(column_list("input", input))
    _check_inputs(names, known)
    if not names or len(set(names)) < len(names):
        raise ValueError(f"input must name one or more inputs, each once, not {names}")
    moved, labels = [known.index(name) for name in names], observations.unit_labels
    values = observations.values[observations.table_order, 1:]
    log_inputs, log_prices = np.hsplit(values, [len(known)])
    sizes = read_sizes(observations.table, fit.model.per)[np.sort(observations.rows)]
    sizes = sizes if weighted else np.ones(len(sizes))
    price = _read_prices(prices, names, known, np.exp(log_prices), labels)
    observed = sizes[:, None] * np.exp(log_inputs[:, moved])
    response = _response_curves(fit, moved, log_inputs, sizes, price)
    spent = observed * price
    budget = float(spent.sum()) if budget is None else budget
    check_between("budget", budget, 0)
    # A negative exponent makes output infinite at zero, so the default lower bound is then the
    # smallest observed amount, scaled down if the budget is.
    unbounded = (response.exponent <= 0).any(axis=0)
    floors = observed.min(axis=0) * min(1, budget / spent.sum()) * unbounded
    low, high, note = _read_bounds(bounds, names, known, floors, labels)
    spending, method = _maximise(
        response, spent, budget, low * price, high * price, names, note, fit.seed
    )
    optimal = (spending / price).clip(low, high)

    before, after = response.outputs(spent), response.outputs(spending)
    columns = {
        (kind, name): amounts[:, j]
        for kind, amounts in [("observed", observed), ("optimal", optimal)]
        for j, name in enumerate(names)
    }
    columns |= {
        ("observed_output", ""): before.mean(axis=0),
        ("optimal_output", ""): after.mean(axis=0),
    }
    table = pd.DataFrame(columns, labels)
    table = table.droplevel(1, axis=1) if isinstance(input, str) else table
    gains = (after - before).sum(axis=1)
    low_end, high_end = map(float, central_interval(gains, prob))
    given = input if isinstance(input, str) else tuple(names)
    return Allocation(given, table, gains.mean(), low_end, high_end, method, budget)


def _response_curves(
    fit: Any, moved: list[int], log_inputs: Floats, sizes: Floats, price: Floats
) -> ResponseCurves:
    posterior = fit.posterior
    intercepts = flat(posterior["log_intercept"])[:, None]
    if fit.model.supply == "random_effects":
        units = require_unit_draws(fit)
        posterior, intercepts = posterior.sel(draw=units["draw"]), flat(units["log_intercept"])
    exponents = flat(posterior["exponent"])
    others = np.delete(exponents, moved, axis=1) @ np.delete(log_inputs, moved, axis=1).T
    # A total output is the size times the output per head, of spending / (price * size).
    per_head = exponents[:, moved] @ np.log(price * sizes[:, None]).T
    return ResponseCurves(intercepts + others + np.log(sizes) - per_head, exponents[:, moved])


def _maximise(
    response: ResponseCurves,
    spent: Floats,
    budget: float,
    low: Floats,
    high: Floats,
    names: list[str],
    note: str,
    seed: int,
) -> tuple[Floats, str]:
    """The optimal spending, and the method that found it."""
    if not low.sum() * (1 - 1e-12) <= budget <= high.sum() * (1 + 1e-12):
        raise ValueError(
            f"The bounds allow a total from {low.sum():g} to {high.sum():g}, not {budget:g}."
        )
    # A unit that may have none of one input makes nothing, so it gets only what no other can take.
    useful = np.where(high.all(axis=1, keepdims=True), high, low)
    high = useful if useful.sum() >= budget else high
    if budget <= low.sum() * (1 + 1e-12) or budget >= high.sum() * (1 - 1e-12):
        return low if budget <= low.sum() * (1 + 1e-12) else high, "exact"  # the only allocation
    concave = (response.exponent > 0).all(axis=1) & (response.exponent.sum(axis=1) < 1)
    if concave.all():
        high = high.clip(max=budget)
        return optimum.equalise_marginal_products(response, budget, low, high), "exact"
    fault, method = f"exponent of {names[0]!r} is not between 0 and 1", "annealing"
    if len(names) > 1:
        fault, method = f"exponents of {names} are not positive with a sum under 1", "local search"
    warn(
        f"The {fault} in {(~concave).sum():,} of {len(concave):,} draws, so the optimum was sought "
        f"by {method}, and may be a local one at the bounds.{note}",
        IdentificationWarning,
    )
    start = optimum.scale_to_budget(spent, budget, low, high)
    if len(names) == 1:
        return optimum.anneal(response, start, low, high, np.random.default_rng(seed)), method
    starts = start, optimum.concentrate(response, budget, low, high)
    found = [optimum.climb(response, one, low, high) for one in starts]
    return max(found, key=lambda spending: response.outputs(spending).sum()), method


def _check_inputs(names: Any, known: list[str]) -> None:
    for name in names:
        if name not in known:
            raise ValueError(f"The fit has no input {name!r}. {suggest(str(name), known)}")


def _read_prices(
    prices: Any, names: list[str], known: list[str], fitted: Floats, labels: pd.Index
) -> Floats:
    """unit x input that moves. `fitted` has the model's prices of all inputs, or no columns."""
    by_input: dict[str, Any] = dict(zip(known, fitted.T, strict=False))
    if isinstance(prices, Mapping):
        _check_inputs(prices, known)
        by_input |= prices
    elif isinstance(prices, Real):
        by_input = dict.fromkeys(names, prices)
    elif prices is not None:
        raise TypeError(f"prices must be a number or a dict by input, not {type(prices).__name__}")
    if len(names) == 1:
        by_input.setdefault(names[0], 1)
    if lacking := [name for name in names if name not in by_input]:
        raise ValueError(
            f"Inputs can share a budget only at their prices, and {lacking[0]!r} has none. Pass "
            f"prices={{{lacking[0]!r}: ..., ...}}, or prices=1 if all are counted in money."
        )
    price = np.column_stack([_by_unit(by_input[name], "price", labels) for name in names])
    if not (np.isfinite(price) & (price > 0)).all():
        raise ValueError("Every price must be positive and finite.")
    return price


def _read_bounds(
    bounds: Any, names: list[str], known: list[str], floors: Floats, labels: pd.Index
) -> tuple[Floats, Floats, str]:
    """The least and the most, as unit x input, and a sentence on each default floor."""
    pairs = bounds if isinstance(bounds, Mapping) else dict.fromkeys(names, bounds)
    _check_inputs(pairs, known)
    if fixed := [name for name in pairs if name not in names]:
        raise ValueError(f"bounds names {fixed[0]!r}, which is not among the inputs to allocate.")
    lows, highs, note = [], [], ""
    for name, floor in zip(names, floors, strict=True):
        pair = pairs.get(name)
        if pair is not None and (not isinstance(pair, tuple | list) or len(pair) != 2):
            raise TypeError(f"bounds must be a pair, the least and the most, not {pair!r}")
        least, most = pair or (None, None)
        high = _by_unit(np.inf if most is None else most, "bound", labels)
        low = np.minimum(floor, high) if least is None else _by_unit(least, "bound", labels)
        if (low < 0).any() or (low > high).any() or (floor and not low.all()):
            raise ValueError(
                "The least amount must not be negative or over the most. Nor may it be zero if "
                "some draws of the exponent are negative, since output would then be infinite."
            )
        note += f" No unit gets under {floor:.4g} of {name!r}." * bool(least is None and floor)
        lows.append(low)
        highs.append(high)
    return np.column_stack(lows), np.column_stack(highs), note


def _by_unit(given: Any, kind: str, labels: pd.Index) -> Floats:
    """A bound or a price, as a value for each unit."""
    if isinstance(given, pd.Series) and not given.index.equals(labels):
        named = labels.name is None or given.index.name == labels.name
        if not (named and given.index.is_unique):
            raise ValueError(
                f"A Series of {kind}s needs each unit once in its index, named "
                f"{labels.name!r}. To take its values in the rows' order, pass .to_numpy()."
            )
        given = given.reindex(labels)
    values = np.asarray(np.nan if isinstance(given, str) and given.isidentifier() else given, float)
    if values.shape not in ((), (len(labels),)) or np.isnan(values).any():
        raise ValueError(f"A {kind} must be a number, or have one for each of {len(labels)} units.")
    return np.full(len(labels), values)

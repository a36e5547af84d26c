"""The lasting prices that maximise posterior expected profit in the steady state."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mktbayes._utils.errors import DataError, IdentificationWarning, warn
from mktbayes._utils.types import Bools, Floats
from mktbayes.error_correction import _plots
from mktbayes.error_correction._data.observations import Observations
from mktbayes.error_correction._decisions.expected_units import ExpectedUnits
from mktbayes.error_correction._decisions.rules import (
    Variables,
    choose_items,
    find_variables,
    read_bounds,
)
from mktbayes.error_correction._decisions.search import Demand, Problem
from mktbayes.error_correction._decisions.shelves import Current, Shelf, are_identified, settle
from mktbayes.error_correction._postestimation.market_draws import MarketDraws
from mktbayes.results import central_interval, describe_change, with_keys
from mktbayes.sampling import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ROUNDING = 1e-3  # in logs: a price that varied less than this did not vary
NEAR = 1e-6  # in logs: a price this close to a bound is on it


@dataclass(frozen=True, repr=False)
class OptimalPrices:
    """The best lasting prices, from `ErrorCorrectionFit.optimal_prices`.

    Attributes
    ----------
    instrument, objective
        What was set, and what was maximised.
    table
        The rows of `current`, with its index and its keys. `current` and `optimal` are levels of
        the instrument, `current_units` and `optimal_units` the expected weekly sales, and `gain`
        the item's part of the gain. `at_bound` marks a price that its bounds stopped, and
        `outside_data` one beyond those that the item had in that market. `identified` is False if
        its price there never varied, or only in step with others. One that never varied is held,
        unless `same_price` ties it to another.
    gain, gain_low, gain_high
        The expected rise in the objective, a week and over all markets, and its central interval.
    prob_gain
        The posterior probability that it rises.
    """

    instrument: str
    objective: str
    table: pd.DataFrame
    gain: float
    gain_low: float
    gain_high: float
    prob_gain: float

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot each item's change of price, with a dot for each market.

        Parameters
        ----------
        ax
            The Axes to draw on. By default, a new figure's.

        Returns
        -------
        matplotlib.axes.Axes
            The Axes drawn on.
        """
        return _plots.price_changes(self.table, self.instrument, self._describe_gain(), ax)

    def __repr__(self) -> str:
        marks = self.table[["at_bound", "outside_data"]].sum()
        return (
            f"<OptimalPrices of {len(self.table):,} items: {self._describe_gain()}; "
            f"{marks['at_bound']:,} on a bound, {marks['outside_data']:,} outside the data, "
            f"{(~self.table['identified']).sum():,} not identified>"
        )

    def _describe_gain(self) -> str:
        change = describe_change(self.gain, self.gain_low, self.gain_high)
        return f"weekly {self.objective} {change}"


class Options(NamedTuple):
    instrument: int
    parts: list[int]  # the instruments that make the shelf price
    objective: str
    bounds: Any
    items: Any
    same_price: tuple[str, ...]
    limits: dict[str, float]
    prob: float
    progress: bool


def optimal_prices(
    observations: Observations, units: xr.Dataset, current: Current, name: str, options: Options
) -> OptimalPrices:
    table, k = current.table, options.instrument
    levels, seen = np.zeros(len(table.kept)), np.zeros((2, len(table.kept)))
    identified = np.zeros(len(table.kept), bool)
    for shelf in current.shelves:
        history = observations.markets[shelf.number].predictors[:, k, shelf.items]
        levels[shelf.rows] = shelf.predictors[k, shelf.items]
        seen[:, shelf.rows] = np.nanmin(history, axis=0), np.nanmax(history, axis=0)
        identified[shelf.rows] = are_identified(observations, units, shelf, k)
    chosen, bounds = (
        choose_items(table, options.items),
        read_bounds(table, options.bounds, levels, seen),
    )
    varied = seen[1] - seen[0] > ROUNDING
    order = np.concatenate([shelf.rows[chosen[shelf.rows]] for shelf in current.shelves])
    variables = find_variables(table, order, options.same_price, levels, bounds, varied)

    change, (before, after, item_gain), gain = 0 * levels, np.zeros((3, len(levels))), np.zeros(1)
    expected = ExpectedUnits(observations, tuple(table.keys))
    linked = _linked_shelves(current.shelves, variables)
    for shelves in counted(linked, "optimising", options.progress):
        own = np.unique(variables.of_row[np.concatenate([shelf.rows for shelf in shelves])])
        own = own[own >= 0]
        markets = [
            _demand(*settle(observations, units, s, expected), s, options, chosen, variables, own)
            for s in shelves
        ]
        where = f"{table.keys[0]}={observations.labels[shelves[0].number]}"
        where += " and those tied to it" * (len(shelves) > 1)
        x = _solve(markets, variables, own, options.limits, where)
        for shelf, market in zip(shelves, markets, strict=True):
            change[shelf.rows] = moved = market.changes(x)
            sold = market.units(moved)
            gains = sold * market.margins(moved) - market.usual * market.margins(0 * moved)
            before[shelf.rows], after[shelf.rows] = market.usual.mean(axis=0), sold.mean(axis=0)
            item_gain[shelf.rows], gain = gains.mean(axis=0), gain + gains.sum(axis=1)

    optimal, rows = levels + change, table.rows
    low, high = variables.low[variables.of_row], variables.high[variables.of_row]
    on_own_bound = np.abs(optimal - bounds).min(axis=0) < NEAR
    stopped = on_own_bound | ((np.minimum(optimal - low, high - optimal) < NEAR) & (low < high))
    today = table.take(name, rows).to_numpy(float)
    columns = {
        "current": today,
        "optimal": today * np.exp(change[rows]),
        "current_units": before[rows],
        "optimal_units": after[rows],
        "gain": item_gain[rows],
        "at_bound": (chosen & stopped & (varied | (change != 0)))[rows],
        "outside_data": ((optimal < seen[0] - NEAR) | (optimal > seen[1] + NEAR))[rows],
        "identified": identified[rows],
    }
    expected.warn()
    _warn_of_unidentified(name, chosen & ~identified, current)
    _warn_of_rising_demand(name, units, k)
    keys, (gain_low, gain_high) = table.key_frame(rows), central_interval(gain, options.prob)
    return OptimalPrices(
        name,
        options.objective,
        with_keys(keys, pd.DataFrame(columns, keys.index)),
        *map(float, (gain.mean(), gain_low, gain_high, np.mean(gain > 0))),
    )


def _linked_shelves(shelves: list[Shelf], variables: Variables) -> list[list[Shelf]]:
    """The sets of markets that share prices, and so must be solved together."""
    variable = [variables.of_row[shelf.rows] for shelf in shelves]
    market = np.repeat(np.arange(len(shelves)), list(map(len, variable)))
    flat, size = np.concatenate(variable), len(shelves) + len(variables.low)
    edges = market[flat >= 0], len(shelves) + flat[flat >= 0]
    graph = coo_array((np.ones(len(edges[0])), edges), (size, size))
    component = connected_components(graph, directed=False)[1][: len(shelves)]
    return [[shelves[at] for at in np.flatnonzero(component == c)] for c in np.unique(component)]


def _demand(
    draws: MarketDraws,
    usual: Floats,
    shelf: Shelf,
    options: Options,
    chosen: Bools,
    variables: Variables,
    own: Any,
) -> Demand:
    """`own` lists the variables of the markets that are solved together."""
    items, variable = shelf.items, variables.of_row[shelf.rows]
    return Demand(
        usual,
        np.ascontiguousarray(draws.long_run[:, options.instrument, items[:, None], items]),
        shelf.prices(options.parts),
        shelf.costs * (options.objective == "profit"),
        chosen[shelf.rows],
        shelf.predictors[options.instrument, items],
        np.where(variable >= 0, np.searchsorted(own, variable), -1),
    )


def _solve(
    markets: list[Demand], variables: Variables, own: Any, limits: dict[str, float], where: str
) -> Floats:
    if not len(own):  # none of the chosen items is sold here
        return np.zeros(1)
    low, high = variables.low[own], variables.high[own]
    problem = Problem(markets, low, high, limits)
    starts = problem.starts(variables.current[own])
    if not limits:
        return problem.maximise(starts)
    if (feasible := problem.find_feasible(starts)) is not None:
        return problem.maximise([feasible, *starts])
    alone = {
        name: limit
        for name, limit in limits.items()
        if Problem(markets, low, high, {name: limit}).find_feasible(starts) is None
    }
    named = " and ".join(f"{name}={limit:g}" for name, limit in (alone or limits).items())
    raise DataError(
        f"No prices within bounds meet {named}{' together' * (not alone)} in {where}. Widen "
        "bounds, or relax that. Prices that never varied stay as they are."
    )


def _warn_of_rising_demand(name: str, units: xr.Dataset, instrument: int) -> None:
    own = np.flatnonzero(units["victim"] == units["attacker"])
    means = units["long_run"].isel(instrument=instrument, pair=own).mean(["chain", "draw"])
    if (share := float((means > 0).mean())) > 0.5:
        warn(
            f"In this fit, a lasting rise in {name!r} raises the sales of {share:.0%} of items. "
            "It probably stands in for a trend or a season, so do not set prices from it. Add "
            "those to exog=, or give the elasticity a prior with Priors(terms=).",
            IdentificationWarning,
        )


def _warn_of_unidentified(name: str, unidentified: Bools, current: Current) -> None:
    if unidentified.any():
        problem = f"{name!r} never varied on its own in the fitted weeks, for the item"
        remedy = (
            "Its `identified` is False. If it never varied at all it is held, unless same_price "
            "ties it to another. If it moved in step with others, tie them with same_price."
        )
        warn(
            current.table.message(np.flatnonzero(unidentified), problem, remedy),
            IdentificationWarning,
        )

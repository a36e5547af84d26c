"""The methods by which an `ErrorCorrectionFit` turns its elasticities into decisions."""

from collections.abc import Sequence
from typing import Any, Literal

import pandas as pd
import xarray as xr

from mktbayes._utils.arguments import (
    check_between,
    check_choice,
    check_columns,
    column_list,
    truth_value,
)
from mktbayes.error_correction._data.observations import Observations
from mktbayes.error_correction._data.specification import Specification
from mktbayes.error_correction._decisions.expected_units import ExpectedUnits
from mktbayes.error_correction._decisions.money import Totals, position_of, price_parts
from mktbayes.error_correction._decisions.prices import OptimalPrices, Options, optimal_prices
from mktbayes.error_correction._decisions.profit import profit_draws, read_calendars
from mktbayes.error_correction._decisions.promotions import promotion_draws
from mktbayes.error_correction._decisions.rules import bound_columns
from mktbayes.error_correction._decisions.shelves import (
    are_identified,
    labels_of,
    read_current,
    settle,
)
from mktbayes.results import warn_if_far_apart
from mktbayes.sampling import counted, one_blas_thread

Instruments = str | Sequence[str] | None


class Decisions:
    """Each method works draw by draw, so that an interval is of the gain itself."""

    posterior: xr.Dataset
    _spec: Specification
    _observations: Observations

    def _all_unit_draws(self) -> xr.Dataset:
        raise NotImplementedError

    def profit(
        self,
        plan: Any,
        baseline: Any,
        *,
        cost: str,
        price: Instruments = None,
        prob: float = 0.95,
        progress: bool = True,
    ) -> pd.DataFrame:
        """What a weekly plan would earn, and how much more than a baseline.

        After their end, both go on as the baseline's last week without its deals, until the dips
        have died out. The changes count those weeks too.

        Parameters
        ----------
        plan, baseline
            Plans as for `predict`, with the same markets and the same weeks, which have no gap.
        cost
            The column, in both, with the cost of a unit.
        price
            The instruments whose product is the shelf price. By default, all.
        prob
            The intervals' probability.
        progress
            Whether a run of over a few seconds shows its progress.

        Returns
        -------
        pandas.DataFrame
            A row for each market and item, then one for each market and one for all, whose keys
            say "total". `units`, `revenue` and `profit` are expected in the plan's weeks.
            `units_change`, `revenue_change` and, in profit, `gain` are from the baseline. Each
            change has a central interval, as from `gain_low` to `gain_high`. `prob_gain` is the
            chance of a positive gain. The intervals leave out the weeks' own noise.
        """
        check_between("prob", prob, 0, 1)
        check_columns({"cost": cost})
        spec, observations, units = self._spec, self._observations, self._all_unit_draws()
        parts = price_parts(spec, price)
        markets = read_calendars(
            spec, observations, units, {"plan": plan, "baseline": baseline}, cost
        )
        expected = ExpectedUnits(observations, spec.keys)
        totals = Totals(spec.keys[:2], ["units_change", "revenue_change", "gain"], prob)
        warn_if_far_apart(self.posterior)
        with one_blas_thread():
            for number, *plans in counted(
                markets, "forecasting", truth_value("progress", progress)
            ):
                found = profit_draws(
                    observations, units, number, plans[0], plans[1], parts, expected
                )
                totals.add(observations.labels[number], *found)
        expected.warn()
        return totals.table()

    def promotion_effects(
        self,
        current: Any,
        *,
        instrument: str,
        depth: float = 0.2,
        cost: str,
        price: Instruments = None,
        prob: float = 0.95,
        progress: bool = True,
    ) -> pd.DataFrame:
        """What a one-week cut on each item, by itself, would do to its category.

        Parameters
        ----------
        current
            Today's shelves, as for `optimal_prices`. The cut starts from their steady state.
        instrument
            The one that is cut.
        depth
            The share of the price that is taken off.
        cost, price, prob, progress
            As for `profit`.

        Returns
        -------
        pandas.DataFrame
            A row for each market and promoted item, then their sums, as in `profit`. `usual_units`
            are an ordinary week's, and `lift` is what the cut adds to them. `from_rivals` is what
            the other items lose, in that week and later. `borrowed` is what the item loses later.
            `net_units` is the lift less both, and `gain` is the change in the category's profit.
            Those two have central intervals, and `prob_gain` is the chance of a positive gain.
            `identified` is False where the item's instrument never varied on its own in its market.
        """
        check_between("prob", prob, 0, 1)
        check_between("depth", depth, 0, 1)
        check_columns({"cost": cost})
        spec, observations, units = self._spec, self._observations, self._all_unit_draws()
        k, parts = position_of(spec, "instrument", instrument), price_parts(spec, price, instrument)
        shelves = read_current(spec, observations, current, cost).shelves
        expected = ExpectedUnits(observations, spec.keys)
        totals = Totals(spec.keys[:2], ["net_units", "gain"], prob)
        warn_if_far_apart(self.posterior)
        with one_blas_thread():
            for shelf in counted(shelves, "promoting", truth_value("progress", progress)):
                draws, usual = settle(observations, units, shelf, expected)
                found = promotion_draws(draws, usual, shelf, shelf.prices(parts), k, depth)
                totals.add(*labels_of(observations, shelf), found)
        marks = [are_identified(observations, units, shelf, k) for shelf in shelves]
        by_market = [bool(mark.all()) for mark in marks]
        identified = [*(bool(x) for mark in marks for x in mark), *by_market, all(by_market)]
        expected.warn()
        return totals.table().assign(identified=identified)

    def optimal_prices(
        self,
        current: Any,
        *,
        instrument: str,
        cost: str | None = None,
        bounds: tuple[float | str, float | str] | None = None,
        objective: Literal["profit", "revenue"] = "profit",
        items: Any = None,
        same_price: str | Sequence[str] | None = None,
        min_volume: float | None = None,
        max_index: float | None = None,
        price: Instruments = None,
        prob: float = 0.95,
        progress: bool = True,
    ) -> OptimalPrices:
        """The lasting prices that maximise posterior expected weekly profit in the steady state.

        All of a market's items are priced together. It assumes that past prices moved for reasons
        other than the week's demand, and that rivals who are not in `items` do not respond.

        Parameters
        ----------
        current
            A row for each market and item, with today's instruments, which are taken to last, and
            its cost. Controls and `exog` variables that it lacks take their means over the last 52
            fitted weeks. Under "own" dynamics, an item without a row is off the shelf.
        instrument
            The one to set, such as the regular price.
        cost
            The column with the cost of a unit. Revenue needs none.
        bounds
            The lowest and the highest ratio to the current price, as numbers or columns. By
            default, the range that the item's price had in its market, with today's.
        objective
            "profit" or "revenue".
        items
            The labels of those whose prices move and whose profit counts. By default, all.
        same_price
            Columns within which the price is one, across markets too unless the market is among
            them: `["store", "line"]`, or `["zone", "item"]`. A null ties an item to no other.
        min_volume
            A floor on each market's expected units of `items`, as a ratio to today's.
        max_index
            A ceiling on each market's mean price of `items`, weighted by today's expected units, as
            a ratio to today's.
        price, prob, progress
            As for `profit`.

        Returns
        -------
        OptimalPrices
            The prices, and the gain with its interval.
        """
        check_between("prob", prob, 0, 1)
        check_choice("objective", objective, "profit", "revenue")
        if cost is not None or objective == "profit":
            check_columns({"cost": cost})
        given = {"min_volume": min_volume, "max_index": max_index}
        limits = {name: limit for name, limit in given.items() if limit is not None}
        for name, limit in limits.items():
            check_between(name, limit, 0)
        spec, observations, tied = (
            self._spec,
            self._observations,
            column_list("same_price", same_price),
        )
        options = Options(
            position_of(spec, "instrument", instrument), price_parts(spec, price, instrument),
            objective, bounds, items, tied, limits, prob, truth_value("progress", progress),
        )  # fmt: skip
        today = read_current(spec, observations, current, cost, [*bound_columns(bounds), *tied])
        warn_if_far_apart(self.posterior)
        with one_blas_thread():
            return optimal_prices(observations, self._all_unit_draws(), today, instrument, options)

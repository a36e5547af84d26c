"""The rules as one system: their order within a week, the initial state, and the weekly update."""

import graphlib
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mktbayes._utils.arguments import suggest
from mktbayes._utils.errors import DataError, DataWarning, IdentificationWarning, warn
from mktbayes._utils.types import Floats, Ints
from mktbayes.panel import Key, Table, encode_key, read_numbers
from mktbayes.strategic._data.states import Shares, share_columns, share_weights, state_variables
from mktbayes.strategic._estimation.linear_rule import LinearFit
from mktbayes.strategic._fit import StrategicFit
from mktbayes.strategic._postestimation.rules import Rule, response_of

Fits = Mapping[str, StrategicFit | LinearFit]


class System:
    """The fitted rules by role: "ad", and any of "display", "price" and "demand".

    Attributes
    ----------
    keys, names
        The market, time and player columns, and the column that each role sets.
    rules
        Sorted so that each comes after those whose values of the same week it reads.
    initial_lags
        By player, the first value of each variable that carries over from the week before.
    weights
        The players' weights in the rival price.
    non_player_totals
        What the non-players add to a mean game's rival ads, displays, weighted prices and weights.
    non_player_sales, non_player_revenue
        In a mean game.
    """

    def __init__(self, fits: Fits, data: Any, shares: Shares, market: Any) -> None:
        ad_fit = fits["ad"]
        self.keys, self.market = ad_fit._sample.keys, market
        self.names = {role: response_of(role, fit)[0] for role, fit in fits.items()}
        if len(set(self.names.values())) < len(fits):
            raise ValueError(f"Two rules set the same column: {self.names}")
        self.period = ad_fit.model.period
        fitted, rows = ad_fit._sample.table([]), ad_fit._sample.rows
        self.players = encode_key(fitted, self.keys[2], self._in_market(fitted, rows)).labels

        set_by = {f"rival_{name}": role for role, name in self.names.items() if role != "demand"}
        set_by |= {name: role for role, name in self.names.items()}
        self.weeks_since_name = f"weeks_since_{self.names['ad']}"
        state_names = [*set_by, *(f"lag_{name}" for name in set_by), self.weeks_since_name]
        rules = {
            role: Rule(role, fit, state_names, self.players, market) for role, fit in fits.items()
        }
        for rule in rules.values():
            rule.warn_of_derived_columns(state_names)
        needs = {
            r: [set_by[n] for n in rule.state_inputs if n in set_by] for r, rule in rules.items()
        }
        try:
            self.rules = [rules[role] for role in graphlib.TopologicalSorter(needs).static_order()]
        except graphlib.CycleError as error:
            raise ValueError(
                f"The rules need this week's values in a circle ({', '.join(error.args[1])}), so "
                "none can go first. Let the one that is decided first read lags alone."
            ) from None

        inputs = list(dict.fromkeys(name for rule in self.rules for name in rule.state_inputs))
        table = Table(
            data, self.keys, [*inputs, *self.names.values(), *share_columns(shares)], "drop"
        )
        table.drop_missing(self.keys, table.rows)
        self.initial_lags = self._initial_lags(
            table, [name for name in inputs if name not in set_by]
        )
        playing = encode_key(fitted, self.keys[2], rows).labels
        brands = encode_key(table, self.keys[2], table.rows).labels
        shares = self._check_states(data, table, inputs, shares, brands.difference(playing))
        self._read_non_players(table, shares, playing)

    def _in_market(self, table: Table, rows: Ints) -> Ints:
        """Those of `rows` that are in the chosen market, or all of them if none was chosen."""
        labels = table.take(self.keys[0], rows)
        if self.market is not None and self.market not in set(labels):
            known = suggest(str(self.market), labels.unique())
            raise DataError(f"There is no {self.keys[0]} {self.market!r}. {known}")
        return rows if self.market is None else rows[(labels == self.market).to_numpy()]

    def _initial_lags(self, table: Table, lags: list[str]) -> dict[str, Floats]:
        """Each lag by player, from the latest game that has every player and every lag."""
        rows, (market, time, player) = self._in_market(table, table.rows), self.keys
        frame = pd.DataFrame(
            {name: table.columns[name] for name in lags}, table.columns[time].index
        )
        frame = frame.iloc[rows].astype(float).set_axis(pd.RangeIndex(len(rows)))
        keys = [encode_key(table, name, rows).codes for name in (time, market)]
        number = self.players.get_indexer(pd.Index(table.take(player, rows)))
        usable = (number >= 0) & frame.notna().all(axis=1).to_numpy()
        game = keys[0] * (keys[1].max() + 1) + keys[1]
        games, counts = np.unique(game[usable], return_counts=True)
        if not (counts == len(self.players)).any():
            raise DataError(
                f"No {market} has all {len(self.players)} players in one {time}, so there is no "
                "game to start from. Choose one with market=."
            )
        chosen = np.flatnonzero(usable & (game == games[counts == len(self.players)][-1]))
        return {name: frame[name].to_numpy()[chosen[np.argsort(number[chosen])]] for name in lags}

    def _check_states(
        self, data: Any, table: Table, inputs: list[str], shares: Shares, non_players: pd.Index
    ) -> Shares:
        """Check that `state_variables` reproduces the table's, and return the shares that do so.

        Otherwise the simulation would update the state differently from how it was made.
        """
        columns = {"sales" if role == "demand" else role: name for role, name in self.names.items()}
        keys = dict(zip(("market", "time", "player"), self.keys, strict=True))
        options: dict[str, Any] = keys | columns | {"non_players": non_players, "missing": "drop"}
        equal = dict.fromkeys(table.take(self.keys[2], table.rows).unique(), 1.0)
        for tried in [columns.get("sales", equal), equal] if shares is None else [shares]:
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                made = state_variables(data, shares=tried, period=self.period, **options)
            differing = [
                name for name in inputs if name in made and _differ(table.columns[name], made[name])
            ]
            if not differing:
                return tried
        raise DataError(
            f"{differing[0]!r} is not what state_variables makes of this table, so it would be "
            "updated wrongly. Pass as data= the table that it was made from, with the non-players' "
            "rows, and pass the same shares=."
        )

    def _read_non_players(self, table: Table, shares: Shares, playing: pd.Index) -> None:
        """Non-players stay at their mean price and rate of display."""
        roles = [role for role in ("display", "price") if role in self.names]
        values = {role: read_numbers(table, self.names[role]) for role in roles}
        table.drop_missing(share_columns(shares), table.rows)
        brands = encode_key(table, self.keys[2], table.rows)
        weights = share_weights(table, table.rows, brands, shares)
        self.weights = weights[brands.labels.get_indexer(self.players)]
        rows = self._in_market(table, table.rows)
        market_brands = Key(brands.codes[np.searchsorted(table.rows, rows)], brands.labels)
        is_non_player = ~market_brands.labels.isin(playing)[market_brands.codes]
        games = len(table.key_frame(rows).drop_duplicates(list(self.keys[:2])))
        self.non_player_totals = {
            "ad": 0.0,
            "weight": weights[market_brands.codes][is_non_player].sum() / games,
        }
        self.non_player_sales = self.non_player_revenue = 0.0
        if "demand" in self.names:
            # A missing figure is taken to be like the non-players' others.
            sales = table.columns[self.names["demand"]].to_numpy(float, na_value=np.nan)
            sales = sales[rows][is_non_player]
            if (known := np.isfinite(sales)).any():
                price = values["price"][rows][is_non_player] if "price" in values else sales * 0
                self.non_player_sales = sales[known].mean() * len(sales) / games
                self.non_player_revenue = (sales * price)[known].mean() * len(sales) / games
        for role, column in values.items():
            weighted = column[rows] * (weights[market_brands.codes] if role == "price" else 1)
            self.non_player_totals[role] = weighted[is_non_player].sum() / games

    def run(
        self,
        thresholds: Floats,
        draws: int,
        paths: int,
        weeks: int,
        random: bool,
        rng: np.random.Generator,
    ) -> Iterator[list[Floats]]:
        """Yield each week's outcomes, each as scenario x draw x path x player.

        `thresholds` is scenario x player. Draw 0 is at the estimates.
        """
        params_rng, errors_rng = rng.spawn(2)
        params = [rule.draw_params(draws, params_rng) for rule in self.rules]
        shape, state = (
            (len(thresholds), 1 + draws, paths, len(self.players)),
            dict(self.initial_lags),
        )
        ranges = {name: ends for rule in self.rules for name, ends in rule.ranges.items()}
        mean_states = {name: np.zeros((shape[0], shape[3])) for name in ranges}
        for _ in range(weeks):
            with np.errstate(all="ignore"):
                for rule, rule_params in zip(self.rules, params, strict=True):
                    threshold = thresholds[:, None, None] if rule.role == "ad" else 0.5
                    values = rule.act(
                        rule_params, state, shape, threshold, errors_rng if random else None
                    )
                    state[rule.response] = values
                    if rule.role != "demand":
                        state[f"rival_{rule.response}"] = self._rivals(rule.role, values)
                for name, total in mean_states.items():
                    total += np.broadcast_to(state[name], shape)[:, 0].mean(axis=1) / weeks
            yield [state[name] for name in self.names.values()]
            state = {
                name: np.where(state[self.names["ad"]] == 1, 1, state[name] + 1)
                if name == self.weeks_since_name
                else state[name.removeprefix("lag_")]
                for name in self.initial_lags
            }
        self._warn_of_drift(mean_states, ranges)

    def with_revenue(self, week: list[Floats]) -> list[Floats]:
        """A week from `run`, and last the players' revenue, or zeros without prices and sales."""
        by_role = dict(zip(self.names, week, strict=True))
        revenue = by_role.get("price", 0) * by_role.get("demand", np.zeros_like(week[0]))
        return [*week, revenue]

    def market_outcomes(self, means: Floats) -> Floats:
        """The whole market's outcomes, from means of `with_revenue` as ... x player x outcome.

        Sales are the total, and the price is revenue over sales. Without a demand rule it has the
        weights of the rival price. Ads and displays are the players' mean.
        """
        by_role = dict(zip([*self.names, "revenue"], np.moveaxis(means, -1, 0), strict=True))
        market = {role: by_role[role].mean(axis=-1) for role in self.names}
        if "demand" in market:
            market["demand"] = by_role["demand"].sum(axis=-1) + self.non_player_sales
        if "price" in market and "demand" in market:
            revenue = by_role["revenue"].sum(axis=-1) + self.non_player_revenue
            market["price"] = revenue / market["demand"]
        elif "price" in market:
            others = self.non_player_totals
            total = by_role["price"] @ self.weights + others["price"]
            market["price"] = total / (self.weights.sum() + others["weight"])
        return np.stack(list(market.values()), axis=-1)

    def _warn_of_drift(
        self, means: Mapping[str, Floats], ranges: Mapping[str, tuple[float, float]]
    ) -> None:
        """Warn if a state's mean at the estimates, scenario x player, leaves the data's range."""
        for name, (low, high) in ranges.items():
            beyond = np.maximum(low - means[name], means[name] - high)
            if beyond.max() > 1e-9 * (high - low):
                at = divmod(int(beyond.argmax()), len(self.players))
                warn(
                    f"The simulated {name} of {self.keys[2]}={self.players[at[1]]} averages "
                    f"{means[name][at]:.4g}, but the data run from {low:.4g} to {high:.4g}. "
                    "The game drifts where the rules were not fitted: a firm may have stopped "
                    "advertising, or a lag's coefficient may be explosive.",
                    IdentificationWarning,
                )
                return

    def _rivals(self, role: str, values: Floats) -> Floats:
        """The sum of the other brands' ads or displays, or the weighted mean of their prices."""
        weighted = values * self.weights if role == "price" else values
        total: Floats = (
            weighted.sum(axis=-1, keepdims=True) - weighted + self.non_player_totals[role]
        )
        if role == "price":
            total /= self.weights.sum() - self.weights + self.non_player_totals["weight"]
        return total


def _differ(stored: pd.Series, made: pd.Series) -> bool:
    """With a tolerance, because shares move a little if the table has been trimmed since."""
    one, other = stored.to_numpy(float, na_value=np.nan), made.to_numpy()
    return bool((np.abs(one - other) > 2e-3 * np.abs(other) + 1e-9).any())

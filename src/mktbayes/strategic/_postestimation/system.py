"""The rules bound together: their order, the first state, and one week after another."""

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
from mktbayes.strategic._data.states import Shares, columns_of, share_weights, state_variables
from mktbayes.strategic._fit import StrategicFit
from mktbayes.strategic._linear import LinearFit
from mktbayes.strategic._postestimation.rules import Rule, response_of

Fits = Mapping[str, StrategicFit | LinearFit]


class System:
    def __init__(self, fits: Fits, data: Any, shares: Shares, market: Any) -> None:
        lead = fits["ad"]
        self.keys, self.market = lead._sample.keys, market
        self.names = {role: response_of(role, fit)[0] for role, fit in fits.items()}
        if len(set(self.names.values())) < len(fits):
            raise ValueError(f"Two rules set the same column: {self.names}")
        fitted, rows = lead._sample.table([]), lead._sample.rows
        self.players = encode_key(fitted, self.keys[2], self._within(fitted, rows)).labels

        made_by = {f"rival_{name}": role for role, name in self.names.items() if role != "demand"}
        made_by |= {name: role for role, name in self.names.items()}
        self.since = f"weeks_since_{self.names['ad']}"
        moving = [*made_by, *(f"lag_{name}" for name in made_by), self.since]
        rules = {role: Rule(role, fit, moving, self.players, market) for role, fit in fits.items()}
        for rule in rules.values():
            rule.warn_of_copies(moving)
        needs = {r: [made_by[n] for n in rule.reads if n in made_by] for r, rule in rules.items()}
        try:
            self.rules = [rules[role] for role in graphlib.TopologicalSorter(needs).static_order()]
        except graphlib.CycleError as error:
            raise ValueError(
                f"The rules need this week's values in a circle ({', '.join(error.args[1])}), so "
                "none can go first. Let the one that is decided first read lags alone."
            ) from None

        read = list(dict.fromkeys(name for rule in self.rules for name in rule.reads))
        table = Table(data, self.keys, [*read, *self.names.values(), *columns_of(shares)], "drop")
        table.drop_missing(self.keys, table.rows)
        self.first = self._first_state(table, [name for name in read if name not in made_by])
        playing = encode_key(fitted, self.keys[2], rows).labels
        brands = encode_key(table, self.keys[2], table.rows).labels
        shares = self._check_states(data, table, read, shares, brands.difference(playing))
        self._read_outsiders(table, shares, playing)

    def _within(self, table: Table, rows: Ints) -> Ints:
        labels = table.take(self.keys[0], rows)
        if self.market is not None and self.market not in set(labels):
            known = suggest(str(self.market), labels.unique())
            raise DataError(f"There is no {self.keys[0]} {self.market!r}. {known}")
        return rows if self.market is None else rows[(labels == self.market).to_numpy()]

    def _first_state(self, table: Table, lags: list[str]) -> dict[str, Floats]:
        """That of the latest game which has every player."""
        rows, (market, time, player) = self._within(table, table.rows), self.keys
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
        self, data: Any, table: Table, read: list[str], shares: Shares, outsiders: pd.Index
    ) -> Shares:
        """The state must be updated here as it was made. Returns the shares that made it."""
        columns = {"sales" if role == "demand" else role: name for role, name in self.names.items()}
        keys = dict(zip(("market", "time", "player"), self.keys, strict=True))
        options: dict[str, Any] = keys | columns | {"non_players": outsiders, "missing": "drop"}
        equal = dict.fromkeys(table.take(self.keys[2], table.rows).unique(), 1.0)
        for tried in [columns.get("sales", equal), equal] if shares is None else [shares]:
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                made = state_variables(data, shares=tried, **options)
            differing = [
                name for name in read if name in made and _differ(table.columns[name], made[name])
            ]
            if not differing:
                return tried
        raise DataError(
            f"{differing[0]!r} is not what state_variables makes of this table, so it would be "
            "updated wrongly. Pass as data= the table that it was made from, with the non-players' "
            "rows, and pass the same shares=."
        )

    def _read_outsiders(self, table: Table, shares: Shares, playing: pd.Index) -> None:
        """Non-players stay at their mean price and rate of display."""
        roles = [role for role in ("display", "price") if role in self.names]
        values = {role: read_numbers(table, self.names[role]) for role in roles}
        table.drop_missing(columns_of(shares), table.rows)
        brands = encode_key(table, self.keys[2], table.rows)
        weights = share_weights(table, table.rows, brands, shares)
        self.weights = weights[brands.labels.get_indexer(self.players)]
        rows = self._within(table, table.rows)
        here = Key(brands.codes[np.searchsorted(table.rows, rows)], brands.labels)
        outside = ~here.labels.isin(playing)[here.codes]
        games = len(table.key_frame(rows).drop_duplicates(list(self.keys[:2])))
        self.outside = {"ad": 0.0, "weight": weights[here.codes][outside].sum() / games}
        for role, own in values.items():
            weighted = own[rows] * (weights[here.codes] if role == "price" else 1)
            self.outside[role] = weighted[outside].sum() / games

    def run(
        self,
        thresholds: Floats,
        draws: int,
        paths: int,
        weeks: int,
        random: bool,
        rng: np.random.Generator,
    ) -> Iterator[Floats]:
        """From scenario x player. Yields each week's column x scenario x draw x path x player."""
        of_params, of_errors = rng.spawn(2)
        params = [rule.draw_params(draws, of_params) for rule in self.rules]
        shape, state = (len(thresholds), 1 + draws, paths, len(self.players)), dict(self.first)
        ranges = {name: ends for rule in self.rules for name, ends in rule.ranges.items()}
        visited = {name: np.zeros((shape[0], shape[3])) for name in ranges}
        for _ in range(weeks):
            with np.errstate(all="ignore"):
                for rule, own in zip(self.rules, params, strict=True):
                    threshold = thresholds[:, None, None] if rule.role == "ad" else 0.5
                    values = rule.act(own, state, shape, threshold, of_errors if random else None)
                    state[rule.sets] = values
                    if rule.role != "demand":
                        state[f"rival_{rule.sets}"] = self._rivals(rule.role, values)
                for name, total in visited.items():
                    total += np.broadcast_to(state[name], shape)[:, 0].mean(axis=1) / weeks
            yield np.stack([state[name] for name in self.names.values()])
            state = {
                name: np.where(state[self.names["ad"]] == 1, 1, state[name] + 1)
                if name == self.since
                else state[name.removeprefix("lag_")]
                for name in self.first
            }
        self._warn_of_drift(visited, ranges)

    def _warn_of_drift(
        self, means: Mapping[str, Floats], ranges: Mapping[str, tuple[float, float]]
    ) -> None:
        """`means` are at the estimates, by scenario and player."""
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
        weighted = values * self.weights if role == "price" else values
        total: Floats = weighted.sum(axis=-1, keepdims=True) - weighted + self.outside[role]
        if role == "price":
            total /= self.weights.sum() - self.weights + self.outside["weight"]
        return total


def _differ(stored: pd.Series, made: pd.Series) -> bool:
    """Shares move a little if the table has been trimmed since."""
    one, other = stored.to_numpy(float, na_value=np.nan), made.to_numpy()
    return bool((np.abs(one - other) > 2e-3 * np.abs(other) + 1e-9).any())

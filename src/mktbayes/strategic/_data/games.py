"""A table's rows as games: the players of one market in one period."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mktbayes._utils.arguments import check_choice, check_columns
from mktbayes._utils.errors import DataWarning, warn
from mktbayes._utils.types import Floats, Ints
from mktbayes.panel import (
    Equation,
    Missing,
    Table,
    Terms,
    encode_key,
    parse_equation,
    resolve_missing,
)
from mktbayes.regression import Sample


@dataclass(frozen=True)
class GameModel:
    """What the models of this family share."""

    formula: str
    _: KW_ONLY
    player: str
    market: str
    time: str | None = None
    missing: Missing = "raise"

    def __post_init__(self) -> None:
        named: dict[str, object] = {"player": self.player, "market": self.market}
        check_columns(named | ({} if self.time is None else {"time": self.time}))
        check_choice("missing", self.missing, "raise", "drop")
        _ = self._equation  # a bad formula is refused at once

    @cached_property
    def _equation(self) -> Equation:
        return parse_equation(self.formula, "formula")

    @property
    def _keys(self) -> tuple[str, ...]:
        return (self.market, *([] if self.time is None else [self.time]), self.player)

    def _open(self, data: Any, formulas: Sequence[Terms], missing: Missing | None) -> Table:
        missing = resolve_missing(missing, self.missing)
        return Table(data, self._keys, [v for terms in formulas for v in terms.variables], missing)

    def _sample(self, data: Any, games: "Games") -> Sample:
        name = " and ".join(self._keys[:-1])
        return Sample(data, self._keys, self.time, self.market, games.rows, games.game, name)


class Batch(NamedTuple):
    """Games of one size."""

    games: slice
    rows: slice
    players: int

    def of(self, values: Floats) -> Floats:
        """From a value for each row to game x player."""
        return values[self.rows].reshape(-1, self.players, *values.shape[1:])


class Games(NamedTuple):
    """Rows by the size of their game, and then by market, period and player."""

    rows: Ints
    game: Ints
    sizes: Ints

    def batches(self, most_values: int, order: int = 2) -> Iterator[Batch]:
        """Each has about `most_values` values, at (players + 2) ** order a game."""
        game = row = 0
        for players, count in zip(*np.unique(self.sizes, return_counts=True), strict=True):
            step = max(4, most_values // int(players + 2) ** order // 4 * 4)
            for start in range(0, count, step):
                n = min(step, int(count) - start)
                yield Batch(slice(game, game + n), slice(row, row + n * players), int(players))
                game, row = game + n, row + n * players

    def rivals_sum(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.game, values)[self.game] - values)


def read_games(table: Table, formulas: Sequence[Terms], whole: bool) -> Games:
    """With `whole`, a row that is dropped takes its game along: its rivals did play against it."""
    table.drop_missing(table.keys[:-1], table.rows)
    rows = table.rows
    place = np.zeros(len(rows), np.int64)
    for name in table.keys[:-1]:
        key = encode_key(table, name, rows)
        place = place * len(key.labels) + key.codes
    table.drop_missing(table.keys[-1:], rows)
    for terms in formulas:
        terms.screen(table, table.rows)
    if whole and not table.kept[rows].all():
        spoilt = np.isin(place, place[~table.kept[rows]])
        table.drop(rows[spoilt], "a rival's row was dropped", "")
    place, rows = place[table.kept[rows]], table.rows

    _, game, sizes = np.unique(place, return_inverse=True, return_counts=True)
    player = encode_key(table, table.keys[-1], rows).codes
    order = np.lexsort([player, game, sizes[game]])
    starts = np.diff(game[order], prepend=-1) != 0
    table.reject(
        rows[order[~starts & (np.diff(player[order], prepend=-1) == 0)]],
        f"Duplicate keys: ({', '.join(table.keys)}) repeats",
        "A player has one row in a market and period. Remove the repeats"
        + ("." if len(table.keys) > 2 else ", or give time=."),
    )
    return Games(rows[order], starts.cumsum() - 1, np.sort(sizes))


def warn_of_loners(table: Table, games: Games) -> None:
    player, labels = encode_key(table, table.keys[-1], games.rows)
    met = np.bincount(player, games.sizes[games.game] > 1)
    if not met.all():
        warn(
            f"{table.keys[-1]}={labels[int(met.argmin())]} never meets a rival. Are its keys, "
            "such as the times, coded like the others'?",
            DataWarning,
        )


def read_choices(table: Table, response: Terms, rows: Ints) -> Floats:
    chosen = response.response(table, rows)
    table.reject(
        rows[(chosen != 0) & (chosen != 1)],
        f"{str(response)!r} is neither 0 nor 1",
        f"Recode it, or write I({response} > 0).",
    )
    return chosen

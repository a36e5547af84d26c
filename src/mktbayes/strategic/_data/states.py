"""The game's state: lags, what rivals did, and the weeks since the last ad."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from mktbayes._utils.arguments import check_between, check_choice, check_columns, suggest
from mktbayes._utils.errors import DataError
from mktbayes._utils.types import Floats, Ints
from mktbayes.panel import Key, Missing, Table, encode_key, find_calendar, read_numbers
from mktbayes.strategic._data.games import read_games

Shares = str | Mapping[Any, float] | pd.Series | None


def state_variables(
    data: Any,
    *,
    player: str,
    market: str,
    time: str,
    ad: str,
    display: str | None = None,
    price: str | None = None,
    sales: str | None = None,
    shares: Shares = None,
    non_players: Iterable[Any] = (),
    unseen_ads: Literal["null", "none"] = "null",
    missing: Missing = "raise",
) -> pd.DataFrame:
    """Pinkse and Slade's state variables, named after the columns that they come from.

    Parameters
    ----------
    data
        A table with a row for each brand, market and week.
    player, market, time, ad, display, price, sales
        Its columns.
    shares
        The brands' weights in the rival price: a column to total over the table, or a mapping from
        brand to weight. By default `sales`, and without that the weights are equal.
    non_players
        Brands, such as private labels, that count in the rival price and displays but not in the
        rival ads. Leave their rows out when you fit.
    unseen_ads
        Before a brand's first ad, and from a gap until its next, the weeks since an ad are unknown.
        "null" leaves them so. "none" takes a gap to have no ad, and counts from the first row.
    missing
        "raise" refuses values that are missing. "drop" treats their rows as absent.

    Returns
    -------
    In the table's order and with its index: `lag_x`, `rival_x` and `lag_rival_x`, for x the ad, the
    display and the price; `lag_<sales>`; and `weeks_since_<ad>`, which is 1 after a week with an
    ad. A lag is null if the brand has no row a period earlier. Add them with
    `data.assign(**result)`, or `data.hstack(polars.from_pandas(result))`.
    """
    columns = {"ad": ad, "display": display, "price": price, "sales": sales}
    given = {role: name for role, name in columns.items() if name is not None or role == "ad"}
    check_columns({"player": player, "market": market, "time": time, **given})
    check_choice("unseen_ads", unseen_ads, "null", "none")
    check_choice("missing", missing, "raise", "drop")
    shares = sales if shares is None else shares
    names = [str(name) for name in given.values()]
    table = Table(data, (market, time, player), [*names, *columns_of(shares)], missing)
    games = read_games(table, [], whole=False)
    calendar = find_calendar(table, time, table.rows)
    numbers = {name: read_numbers(table, name) for name in [*names, *columns_of(shares)]}
    kept = table.kept[games.rows]
    games = games._replace(rows=games.rows[kept], game=games.game[kept])
    rows, rivals = games.rows, games.rivals_sum
    acted = numbers[ad][rows]
    table.reject(rows[(acted != 0) & (acted != 1)], f"{ad!r} is neither 0 nor 1", "Recode it.")
    brands, period = encode_key(table, player, rows), calendar.count(table, time, rows)
    weight = share_weights(table, rows, brands, shares)[brands.codes]
    playing = ~np.isin(brands.codes, _places(brands.labels, non_players, player))
    table.report_drops()

    now = {name: numbers[name][rows] for name in names}
    against = {ad: rivals(acted * playing)}
    if display is not None:
        against[display] = rivals(now[display])
    if price is not None:
        present = np.where(rivals(np.sign(weight)) > 0, rivals(weight), np.nan)
        against[price] = rivals(weight * now[price]) / present

    series = encode_key(table, market, rows).codes * len(brands.labels) + brands.codes
    order = np.lexsort([period, series])
    starts = np.diff(series[order], prepend=-1) != 0
    follows = ~starts & (np.diff(period[order], prepend=0) == 1)

    def lag(values: Floats) -> Floats:
        return _placed(np.where(follows, np.roll(values[order], 1), np.nan), order, len(order))

    made = {}
    for name in names:
        made[f"lag_{name}"] = lag(now[name])
        if name in against:
            made |= {f"rival_{name}": against[name], f"lag_rival_{name}": lag(against[name])}
    since = _weeks_since(acted[order], period[order], starts, follows, unseen_ads == "none")
    made[f"weeks_since_{ad}"] = _placed(since, order, len(order))
    return pd.DataFrame(
        {name: _placed(values, rows, len(table.index)) for name, values in made.items()},
        table.index,
    )


def _placed(values: Floats, places: Ints, length: int) -> Floats:
    out = np.full(length, np.nan)
    out[places] = values
    return out


def _weeks_since(acted: Floats, period: Ints, starts: Any, follows: Any, assume: bool) -> Floats:
    """Rows run by series and period. The count restarts at each row that is marked."""
    after_ad = ~starts & (np.roll(acted, 1) == 1)
    origin = np.where(after_ad, np.roll(period, 1), period - 1.0)
    marked = after_ad | starts
    if not assume:
        origin, marked = np.where(follows, origin, np.nan), marked | ~follows
    return np.asarray(period - origin[np.maximum.accumulate(marked * np.arange(len(period)))])


def columns_of(shares: Shares) -> list[str]:
    return [shares] if isinstance(shares, str) else []


def share_weights(table: Table, rows: Ints, brands: Key, shares: Shares) -> Floats:
    """By brand."""
    if shares is None:
        return np.ones(len(brands.labels))
    if isinstance(shares, str):
        amounts = read_numbers(table, shares)[rows]
        table.reject(rows[amounts < 0], f"{shares!r} is negative", "It cannot weigh a price.")
        return np.asarray(np.bincount(brands.codes, amounts))
    if not isinstance(shares, Mapping | pd.Series):
        raise TypeError(f"shares must be a column or a mapping from brand to share, not {shares!r}")
    for label in brands.labels:
        if label not in shares:
            raise DataError(f"shares has no weight for {table.keys[-1]}={label!r}.")
        if shares[label] != 0:
            check_between(f"the share of {label!r}", shares[label], 0)
    return np.array([shares[label] for label in brands.labels], float)


def _places(labels: pd.Index, chosen: Iterable[Any], name: str) -> list[int]:
    known = list(labels)
    chosen = [chosen] if pd.api.types.is_scalar(chosen) else list(chosen)
    for label in chosen:
        if label not in known:
            raise DataError(f"The table has no {name} {label!r}. {suggest(str(label), known)}")
    return [known.index(label) for label in chosen]

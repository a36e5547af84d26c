"""From a log of transactions to the Tobit's grid."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from mktbayes._utils.arguments import check_choice, check_columns, suggest, whole_number
from mktbayes._utils.errors import DataError, DataWarning, warn
from mktbayes._utils.types import Floats, Ints
from mktbayes.panel import (
    Key,
    Missing,
    Table,
    check_unique,
    encode_key,
    find_calendar,
    find_known,
    read_numbers,
    read_times,
)

Period = Literal["day", "week", "month", "quarter"]
DAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
ROUNDING = 1e-6  # of a cell's gross amount: what is left when a refund cancels a purchase
MOST_ROWS = 500_000_000


def from_receipts(
    receipts: Any,
    *,
    unit: str,
    alternative: str,
    time: str,
    amount: str,
    period: Period | None = None,
    week_starts: str = "Monday",
    lags: int | Iterable[int] = 1,
    span: Any = "own",
    alternatives: Sequence[Any] | None = None,
    refunds: Literal["net", "ignore", "raise"] = "net",
    missing: Missing = "raise",
) -> pd.DataFrame:
    """A row for each household, week and store, with zeros where nothing was bought.

    All of a household's lines at a store in one period are added up, and make one visit if their
    sum is positive.

    Parameters
    ----------
    receipts
        A table with a row for each trip, or for each line of one, in any order.
    unit, alternative, time, amount
        Its columns. `time` holds dates, time stamps or ISO strings, read on their own wall clock.
        Whole numbers and pandas Periods are taken for periods as they stand.
    period, week_starts
        What dates are grouped into, by default weeks, and the day that a week begins on.
    lags
        How many, or a list of them. They are NaN where they reach before a household's span.
    span
        When each household is observed. "own" is from its first receipt to its last, at any store.
        "all" is the whole log. Or a table with `unit` and the columns `start` and `end`.
    alternatives
        The stores to keep. Receipts from others still count toward a household's own span.
    refunds
        "net" takes a negative amount off that household's spending at that store in that period.
        What is left over is not carried back, and is warned of. "ignore" leaves them out.
    missing
        "raise" refuses lines that lack a value. "drop" leaves them out, and warns.

    Returns
    -------
    The columns `unit`, `period` (its first day; for numbers and Periods it keeps `time`'s name),
    `alternative`, `visit`, `spend`, `trips` (the distinct times of purchase), and for each lag k
    `visit_lag{k}` and `spend_lag{k}`.
    """
    check_columns({"unit": unit, "alternative": alternative, "time": time, "amount": amount})
    check_choice("period", period, None, "day", "week", "month", "quarter")
    check_choice("week_starts", week_starts, *DAYS)
    check_choice("refunds", refunds, "net", "ignore", "raise")
    check_choice("missing", missing, "raise", "drop")
    if not isinstance(lags, Iterable):
        lags = range(1, whole_number("lags", lags, least=0) + 1)
    lags = sorted({whole_number("a lag", lag, least=1) for lag in lags})

    table = Table(receipts, [unit, time, alternative], [amount], missing)
    table.drop_missing(table.keys, table.rows)
    paid = read_numbers(table, amount)[table.rows]
    rows = table.rows
    if refunds == "raise":
        table.reject(rows[paid < 0], f"{amount!r} is negative", 'Pass refunds="net" or "ignore".')
    if refunds == "ignore" and (paid >= 0).any():
        rows, paid = rows[paid >= 0], paid[paid >= 0]
    clock = _Clock(table, time, rows, period, week_starts)
    when, who = clock.count(table, time, rows), encode_key(table, unit, rows)
    store, stores = _choose_stores(encode_key(table, alternative, rows), alternatives)
    households, who_at, start, end = _spans(span, unit, who, when, clock)
    inside = (who_at >= 0) & (when >= start[who_at]) & (when <= end[who_at])
    table.warn(rows[~inside], "A receipt lies outside its unit's span", "It is left out.")
    _warn_of_silence(np.unique(when), clock.label)
    _warn_of_openings(stores, store, when, clock.label)

    length = end - start + 1
    if length.sum(dtype=float) * len(stores) > MOST_ROWS:
        first, last = clock.label(np.array([start.min(), end.max()]))
        raise DataError(
            f"The grid would have {length.sum(dtype=float) * len(stores):,.0f} rows: "
            f"{len(households):,} units at {len(stores):,} alternatives, from {first} to {last}. "
            "Look for a stray date, or choose alternatives= or a longer period=."
        )
    offset = np.cumsum(length) - length
    owner = np.repeat(np.arange(len(length)), length * len(stores))
    age = np.arange(len(owner)) // len(stores) - offset[owner]
    used = inside & (store >= 0) & ((paid > 0) | (refunds == "net"))
    cell = ((offset - start)[who_at] + when)[used] * len(stores) + store[used]
    moment = pd.factorize(table.take(time, rows[used]))[0]
    spend, trips = _add_up(cell, paid[used], moment, len(owner))

    outcomes: dict[str, Any] = {"visit": (spend > 0).astype(int), "spend": spend, "trips": trips}
    for lag in lags:
        for name in ("visit", "spend"):
            earlier = np.roll(outcomes[name], lag * len(stores))
            outcomes[f"{name}_lag{lag}"] = np.where(age >= lag, earlier, np.nan)
    if (names := [unit, clock.name, alternative, *outcomes]) != list(dict.fromkeys(names)):
        clash = next(name for name in names if names.count(name) > 1)
        raise DataError(f"The grid has a column {clash!r} of its own. Rename that key.")
    keys = {
        unit: households[owner],
        clock.name: clock.label(start[owner] + age),
        alternative: stores[np.arange(len(owner)) % len(stores)],
    }
    table.report_drops()
    return pd.DataFrame(keys | outcomes)


class _Clock:
    """Numbers the periods."""

    def __init__(
        self, table: Table, time: str, rows: Ints, period: str | None, week_starts: str
    ) -> None:
        self.kind, times = read_times(table, time, rows)
        if period and self.kind != "date":
            raise DataError(f"period= groups dates, but {time!r} holds {self.kind}s. Give dates.")
        period = period or "week"
        self.name = period if self.kind == "date" else time
        self.zone: Any = times.dt.tz if self.kind == "date" else None
        week = f"W-{DAYS[DAYS.index(week_starts) - 1][:3].upper()}"
        self.freq: Any = {"day": "D", "week": week, "month": "M", "quarter": "Q"}[period]
        self.calendar = None if self.kind == "date" else find_calendar(table, time, rows)
        if self.kind not in ("date", "number"):
            self.freq = times.dt.freq

    def count(self, table: Table, name: str, rows: Ints) -> Ints:
        if self.calendar:
            return self.calendar.count(table, name, rows)
        kind, times = read_times(table, name, rows)
        if kind != "date":
            raise DataError(f"{name!r} holds {kind}s, but the receipts have dates. Give it dates.")
        if self.zone and times.dt.tz:
            times = times.dt.tz_convert(self.zone)
        periods: Any = times.dt.tz_localize(None).dt.to_period(self.freq).array
        return np.asarray(periods.asi8)

    def label(self, counts: Ints) -> Any:
        if self.calendar:
            counts = self.calendar.origin + counts * self.calendar.step
        if self.kind == "number":
            return counts
        periods = pd.PeriodIndex.from_ordinals(counts, freq=self.freq)
        return periods if self.calendar else periods.to_timestamp().as_unit("us")


def _choose_stores(found: Key, wanted: Sequence[Any] | None) -> tuple[Ints, pd.Index]:
    if wanted is None:
        return found
    wanted = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
    if not wanted:
        raise ValueError("alternatives is empty")
    for label in wanted:
        if label not in found.labels:
            raise DataError(f"No receipt is from {label!r}. {suggest(str(label), found.labels)}")
    kept = found.labels[found.labels.isin(wanted)]
    return kept.get_indexer(found.labels)[found.codes], kept


def _spans(
    span: Any, unit: str, who: Key, when: Ints, clock: _Clock
) -> tuple[pd.Index, Ints, Ints, Ints]:
    """The households, each receipt's among them or -1, and their first and last periods."""
    if isinstance(span, str):
        check_choice("span, unless it is a table,", span, "own", "all")
        ends = pd.Series(when).groupby(who.codes).agg(["min", "max"]).to_numpy()
        if span == "all":
            ends = np.broadcast_to([when.min(), when.max()], ends.shape)
        return who.labels, who.codes, ends[:, 0], ends[:, 1]
    if isinstance(span, Sequence):
        raise TypeError(f"span must be a table with the columns {unit!r}, 'start' and 'end'")
    table = Table(span, [unit], ["start", "end"], "raise")
    for name, column in table.columns.items():
        table.reject(np.flatnonzero(column.isna()), f"span's {name!r} is missing", "Fill it in.")
    check_unique(table, "Give each unit one span.")
    code, labels = encode_key(table, unit, table.rows)
    order = np.argsort(code)
    start, end = (clock.count(table, name, order) for name in ("start", "end"))
    table.reject(order[end < start], "span's 'end' is before its 'start'", "Are they swapped?")
    return labels, find_known(labels.rename(unit), who.labels)[who.codes], start, end


def _warn_of_silence(periods: Ints, label: Callable[[Ints], Any]) -> None:
    silent = np.diff(periods) - 1
    if silent.any():
        warn(
            f"Nobody has a receipt in {silent.sum():,} of the periods, first "
            f"{label(periods[:-1][silent > 0] + 1)[0]}. They count as periods without a visit. If "
            "the log has a gap there, drop those rows and the lags that reach into them.",
            DataWarning,
        )


def _warn_of_openings(
    stores: pd.Index, store: Ints, when: Ints, label: Callable[[Ints], Any]
) -> None:
    """Were a store's visits spread evenly, a long silence at either end would be very unlikely."""
    whole = np.ptp(when) + 1
    own = pd.Series(when[store >= 0]).groupby(store[store >= 0]).agg(["min", "max", "nunique"])
    share = (own["max"] - own["min"] + 1) / whole
    for code in own.index[(share < 0.9) & (share ** own["nunique"] < 0.01)][:1]:
        first, last = label(np.array([own["min"][code], own["max"][code]]))
        warn(
            f"{stores[code]!r} has receipts only from {first} to {last}. Other periods count as "
            "ones without a visit. If it was not open then, drop those rows.",
            DataWarning,
        )


def _add_up(cell: Ints, paid: Floats, moment: Ints, size: int) -> tuple[Floats, Ints]:
    order = np.lexsort([paid, cell])  # so that the rows' order cannot change a digit
    cell, paid, moment = cell[order], paid[order], moment[order]
    net, gross = (np.bincount(cell, values, size).astype(float) for values in (paid, np.abs(paid)))
    if (owed := net < -ROUNDING * gross).any():
        warn(
            f"Refunds exceed purchases in {owed.sum():,} of the grid's rows, by "
            f"{-net[owed].sum():g} in all. Those rows count as no visit, with nothing spent.",
            DataWarning,
        )
    visit, moments = net > ROUNDING * gross, moment.max(initial=0) + 1
    trips = np.bincount(np.unique((cell * moments + moment)[paid > 0]) // moments, minlength=size)
    return np.where(visit, net, 0), trips * visit

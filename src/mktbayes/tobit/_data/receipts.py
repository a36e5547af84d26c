"""From a log of transactions to the *grid*: a row for each household, period and store."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from mktbayes._utils.arguments import check_choice, check_columns, suggest, whole_number
from mktbayes._utils.errors import DataError, DataWarning, warn
from mktbayes._utils.types import Floats, Ints
from mktbayes.panel import (
    Calendar,
    Key,
    Missing,
    Table,
    check_dates,
    check_numbers,
    check_unique,
    describe_numbers,
    encode_key,
    find_calendar,
    find_known,
    read_numbers,
    read_times,
)

Period = Literal["day", "week", "month", "quarter"]
DAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
# A net amount within this share of the gross is rounding error, left by a refund that cancels.
ROUNDING = 1e-6
# So is a line this small beside the median one, such as the 4e-16 that a coupon leaves of a price.
RESIDUE = 1e-12
MAX_ROWS = 500_000_000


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
        Its columns. `time` holds dates, time stamps or ISO strings, read in their own local time.
        Whole numbers and pandas Periods are used as periods unchanged.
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
    pandas.DataFrame
        Sorted by household, period and store. Its columns are the `unit`; the period's first day,
        named for the kind of `period` (numbers and Periods keep the name of `time`); the
        `alternative`; `visit`; `spend`; `trips`, the number of distinct times of purchase; and
        for each lag k, `visit_lag{k}` and `spend_lag{k}`.

    Examples
    --------
    >>> import mktbayes as mb
    >>> import pandas as pd
    >>> receipts = pd.DataFrame({
    ...     "household": ["Ann", "Ann", "Ann"],
    ...     "store": ["Aldi", "Aldi", "Lidl"],
    ...     "date": ["2024-01-01", "2024-01-04", "2024-01-09"],
    ...     "amount": [10.0, 5.0, 7.0],
    ... })
    >>> mb.tobit.from_receipts(
    ...     receipts, unit="household", alternative="store", time="date", amount="amount", lags=0
    ... )
      household       week store  visit  spend  trips
    0       Ann 2024-01-01  Aldi      1   15.0      2
    1       Ann 2024-01-01  Lidl      0    0.0      0
    2       Ann 2024-01-08  Aldi      0    0.0      0
    3       Ann 2024-01-08  Lidl      1    7.0      1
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
    coder = _PeriodCoder(table, time, rows, period, week_starts)
    # `when` is each receipt's period number.
    when, units = coder.number(table, time, rows), encode_key(table, unit, rows)
    store, stores = _choose_stores(encode_key(table, alternative, rows), alternatives)
    households, receipt_unit, start, end = _spans(span, unit, units, when, coder)
    inside = (receipt_unit >= 0) & (when >= start[receipt_unit]) & (when <= end[receipt_unit])
    table.warn(rows[~inside], "A receipt lies outside its unit's span", "It is left out.")
    _warn_of_gaps(np.unique(when), coder.label)
    _warn_of_openings(stores, store, when, coder.label)

    length = end - start + 1
    if length.sum(dtype=float) * len(stores) > MAX_ROWS:
        first, last = coder.label(np.array([start.min(), end.max()]))
        raise DataError(
            f"The grid would have {length.sum(dtype=float) * len(stores):,.0f} rows: "
            f"{len(households):,} units at {len(stores):,} alternatives, from {first} to {last}. "
            "Look for a stray date, or choose alternatives= or a longer period=."
        )
    # For each row of the grid: its household, and the periods since that household's first.
    offset = np.cumsum(length) - length
    row_unit = np.repeat(np.arange(len(length)), length * len(stores))
    elapsed = np.arange(len(row_unit)) // len(stores) - offset[row_unit]
    # For each receipt that counts: its row of the grid, and a code for its time stamp.
    used = inside & (store >= 0) & ((paid > 0) | (refunds == "net"))
    grid_row = ((offset - start)[receipt_unit] + when)[used] * len(stores) + store[used]
    stamp = pd.factorize(table.take(time, rows[used]))[0]
    spend, trips = _add_up(grid_row, paid[used], stamp, len(row_unit))

    outcomes: dict[str, Any] = {"visit": (spend > 0).astype(int), "spend": spend, "trips": trips}
    for lag in lags:
        for name in ("visit", "spend"):
            earlier = np.roll(outcomes[name], lag * len(stores))
            outcomes[f"{name}_lag{lag}"] = np.where(elapsed >= lag, earlier, np.nan)
    if (names := [unit, coder.name, alternative, *outcomes]) != list(dict.fromkeys(names)):
        clash = next(name for name in names if names.count(name) > 1)
        raise DataError(f"The grid has a column {clash!r} of its own. Rename that key.")
    keys = {
        unit: households[row_unit],
        coder.name: coder.label(start[row_unit] + elapsed),
        alternative: stores[np.arange(len(row_unit)) % len(stores)],
    }
    table.report_drops()
    return pd.DataFrame(keys | outcomes)


class _PeriodCoder:
    """Converts times to consecutive period numbers, and back to labels.

    Dates are grouped into periods of the chosen length. Whole numbers and pandas Periods are
    periods already, and are counted by their `calendar`.
    """

    def __init__(
        self, table: Table, time: str, rows: Ints, period: str | None, week_starts: str
    ) -> None:
        self.kind, times = read_times(table, time, rows)
        if period and self.kind != "date":
            meaning = describe_numbers(np.unique(times)) if self.kind == "number" else None
            raise DataError(
                f"period= groups dates, but {time!r} holds {self.kind}s. "
                + (f"It {meaning}" if meaning else "Give dates.")
            )
        period = period or "week"
        self.name = period if self.kind == "date" else time
        self.zone: Any = times.dt.tz if self.kind == "date" else None
        week = f"W-{DAYS[DAYS.index(week_starts) - 1][:3].upper()}"
        self.freq: Any = {"day": "D", "week": week, "month": "M", "quarter": "Q"}[period]
        self.calendar = None if self.kind == "date" else Calendar("number", 0, 1)
        if self.kind == "date":
            check_dates(table, time, rows, times)
        elif self.kind == "number":
            _check_period_numbers(time, np.unique(times))
        else:
            self.calendar, self.freq = find_calendar(table, time, rows), times.dt.freq

    def number(self, table: Table, name: str, rows: Ints) -> Ints:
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


def _check_period_numbers(time: str, numbers: Ints) -> None:
    check_numbers(time, numbers)
    if meaning := describe_numbers(numbers):
        warn(f"Each number in {time!r} is taken for a period, but it {meaning}", DataWarning)
    elif len(numbers) > 1 and (gap := np.diff(numbers).min()) > 1:
        warn(
            f"No two values of {time!r} are closer than {gap}, but a period is taken to be 1. If "
            "it is longer, number the periods 1, 2, 3 and so on, or give dates.",
            DataWarning,
        )


def _choose_stores(found: Key, wanted: Sequence[Any] | None) -> tuple[Ints, pd.Index]:
    """Each receipt's index among the stores to keep, or -1, and those stores."""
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
    span: Any, unit: str, units: Key, when: Ints, coder: _PeriodCoder
) -> tuple[pd.Index, Ints, Ints, Ints]:
    """The households, each receipt's index among them or -1, and their first and last periods."""
    if isinstance(span, str):
        check_choice("span, unless it is a table,", span, "own", "all")
        ends = pd.Series(when).groupby(units.codes).agg(["min", "max"]).to_numpy()
        if span == "all":
            ends = np.broadcast_to([when.min(), when.max()], ends.shape)
        return units.labels, units.codes, ends[:, 0], ends[:, 1]
    if isinstance(span, Sequence):
        raise TypeError(f"span must be a table with the columns {unit!r}, 'start' and 'end'")
    table = Table(span, [unit], ["start", "end"], "raise")
    for name, column in table.columns.items():
        table.reject(
            np.flatnonzero(column.isna() & table.kept), f"span's {name!r} is missing", "Fill it in."
        )
    check_unique(table, "Give each unit one span.")
    code, labels = encode_key(table, unit, table.rows)
    order = table.rows[np.argsort(code)]
    start, end = (coder.number(table, name, order) for name in ("start", "end"))
    table.reject(order[end < start], "span's 'end' is before its 'start'", "Are they swapped?")
    return labels, find_known(labels.rename(unit), units.labels)[units.codes], start, end


def _warn_of_gaps(periods: Ints, label: Callable[[Ints], Any]) -> None:
    """Warn of gaps in `periods`, which are those that have a receipt, in order."""
    gaps = np.diff(periods) - 1
    if gaps.any():
        warn(
            f"Nobody has a receipt in {gaps.sum():,} of the periods, first "
            f"{label(periods[:-1][gaps > 0] + 1)[0]}. They count as periods without a visit. If "
            "the log has a gap there, drop those rows and the lags that reach into them.",
            DataWarning,
        )


def _warn_of_openings(
    stores: pd.Index, store: Ints, when: Ints, label: Callable[[Ints], Any]
) -> None:
    """Warn of a store that seems to open or close during the log.

    Its receipts then cover only a share of the log's length. If its n periods with a receipt were
    spread evenly, the probability of that would be about share ** n.
    """
    n_periods = np.ptp(when) + 1
    by_store = pd.Series(when[store >= 0]).groupby(store[store >= 0]).agg(["min", "max", "nunique"])
    share = (by_store["max"] - by_store["min"] + 1) / n_periods
    for code in by_store.index[(share < 0.9) & (share ** by_store["nunique"] < 0.01)][:1]:
        first, last = label(np.array([by_store["min"][code], by_store["max"][code]]))
        warn(
            f"{stores[code]!r} has receipts only from {first} to {last}. Other periods count as "
            "ones without a visit. If it was not open then, drop those rows.",
            DataWarning,
        )


def _add_up(grid_row: Ints, paid: Floats, stamp: Ints, size: int) -> tuple[Floats, Ints]:
    """The net spending and the number of trips in each of the grid's `size` rows."""
    order = np.lexsort([paid, grid_row])  # so that the rows' order cannot change a digit
    grid_row, paid, stamp = grid_row[order], paid[order], stamp[order]
    if paid.any():
        paid[np.abs(paid) < RESIDUE * np.median(np.abs(paid[paid != 0]))] = 0
    net, gross = (
        np.bincount(grid_row, values, size).astype(float) for values in (paid, np.abs(paid))
    )
    if (negative := net < -ROUNDING * gross).any():
        warn(
            f"Refunds exceed purchases in {negative.sum():,} of the grid's rows, by "
            f"{-net[negative].sum():g} in all. Those rows count as no visit, with nothing spent.",
            DataWarning,
        )
    visit, n_stamps = net > ROUNDING * gross, stamp.max(initial=0) + 1
    trips = np.bincount(
        np.unique((grid_row * n_stamps + stamp)[paid > 0]) // n_stamps, minlength=size
    )
    return np.where(visit, net, 0), trips * visit

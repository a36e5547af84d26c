"""Turning times into period numbers, so that a gap in a panel has its true length."""

import re
from dataclasses import dataclass
from datetime import UTC, tzinfo
from typing import Any

import numpy as np
import pandas as pd

from mktbayes._utils.errors import DataError, DataWarning, warn
from mktbayes._utils.types import Ints
from mktbayes.panel._table import Table

ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ].*)?)?")
WEEK_CODE = r"\d{4}(-?W\d\d?|-(1[3-9]|[2-5]\d))"
OFFSET = r"([+-]\d\d:?\d\d|Z)$"
DAY = 86_400_000_000  # in microseconds
# Integers that encode a date, such as 202352: the divisor that leaves the year, and the least and
# greatest remainder.
DATE_CODES = {"year-quarter": (10, 1, 4), "year-month or year-week": (100, 1, 53)}
DATE_CODES["year-month-day"] = (10_000, 101, 1231)


@dataclass(frozen=True)
class Calendar:
    """Period n is at `origin + n * step`, counted in `tick`s."""

    tick: str  # "number", "month", "microsecond", or the type of a pandas Period
    origin: int
    step: int
    zone: tzinfo | None = None  # the time zone in which ticks are counted

    @property
    def period(self) -> str:
        """A period's length, in words."""
        if self.tick == "microsecond":
            days, rest = divmod(self.step, DAY)
            return f"{self.step / 1e6:g} s" if rest else f"{days} day{'s' * (days > 1)}"
        if self.tick == "month":
            return f"{self.step} month{'s' * (self.step > 1)}"
        return "1" if self.tick == "number" else self.tick

    def count(self, table: Table, name: str, rows: Ints) -> Ints:
        """The period number of each of `rows`, from the time column `name`. None may be null."""
        if not len(rows):
            return np.empty(0, dtype=np.int64)
        kind, times = read_times(table, name, rows)
        if kind != {"month": "date", "microsecond": "date"}.get(self.tick, self.tick):
            expected = "date" if self.tick in ("month", "microsecond") else self.tick
            raise DataError(
                f"{name!r} holds {kind}s, but the panel's times are {expected}s. "
                "Give both one type."
            )
        if kind == "date":
            times = _local_times(times, self.zone)
        period, remainder = np.divmod(_ticks(times, self.tick) - self.origin, self.step)
        table.reject(
            rows[remainder != 0],
            f"{name!r} falls between the panel's periods, which are {self.period} apart,",
            "Move each to the period that it belongs to.",
        )
        return np.asarray(period, dtype=np.int64)


def find_calendar(table: Table, name: str, rows: Ints) -> Calendar:
    """Infer the length of a period from a time column.

    For integers it is 1, for pandas Periods their frequency, and for dates the longest step that
    divides every gap.
    """
    kind, times = read_times(table, name, rows)
    times = times.drop_duplicates().sort_values()
    if kind == "number":
        _check_for_date_codes(name, times.to_numpy())
        return Calendar(kind, 0, 1)
    if kind != "date":
        return Calendar(kind, int(times.iloc[0].ordinal), int(times.iloc[0].freq.n))
    # Under daylight saving, days have equal length in local time, and hours in UTC. So count in
    # local time if all rows share a time of day, and otherwise in UTC.
    zone = times.dt.tz and (times.dt.tz if times.dt.time.nunique() == 1 else UTC)
    times = _local_times(times, zone)
    monthly = times.dt.day.nunique() == 1 or times.dt.is_month_end.all()
    tick = "month" if monthly and times.dt.time.nunique() == 1 else "microsecond"
    if tick != "month" and _day_and_month_look_swapped(times):
        warn(
            f"Every date in {name!r} is among the first twelve days of its month, as happens when "
            "days and months are swapped. If they were, read them with dayfirst=True.",
            DataWarning,
        )
    ticks = _ticks(times, tick)
    gaps = np.diff(ticks)
    step = int(np.gcd.reduce(gaps)) or 1
    if len(gaps) and gaps.min() > step and tick != "month":
        at = gaps.argmin()
        raise DataError(
            f"The dates in {name!r} are not whole periods apart: the closest are {times.iloc[at]} "
            f"and {times.iloc[at + 1]}, and others are no multiple of that. Say what a period is, "
            'with .dt.to_period("W") or its like, or number the periods.'
        )
    return Calendar(tick, int(ticks[0]), step, zone)


def read_times(table: Table, name: str, rows: Ints) -> tuple[str, pd.Series]:
    """The kind of time ("number", "date" or a Period's dtype), and the times in that kind."""
    times = table.take(name, rows)
    if isinstance(times.dtype, pd.CategoricalDtype):
        times = pd.Series(times.cat.categories.take(times.cat.codes.to_numpy()))
    if isinstance(times.dtype, pd.PeriodDtype):
        return str(times.dtype), times
    kind = pd.api.types.infer_dtype(times)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal"):
        values = times.to_numpy(dtype=float)
        table.reject(
            rows[(values != np.round(values)) | (np.abs(values) > 1e12)],
            f"{name!r} is not a whole number of periods",
            "Number the periods 1, 2, 3 and so on, or give dates.",
        )
        return "number", pd.Series(values.astype(np.int64))
    if kind == "string" and times.drop_duplicates().str.fullmatch(WEEK_CODE).any():
        raise DataError(
            f"{name!r} holds year-week codes. Add a weekday, and convert them: for 2023-W45, "
            "pandas.to_datetime(column + '-1', format='%G-W%V-%u')."
        )
    if kind.startswith("date") or all(ISO_DATE.fullmatch(str(time)) for time in times.unique()):
        if kind == "string" and times.drop_duplicates().str.extract(OFFSET)[0].nunique() > 1:
            times = times.str.replace(OFFSET, "", regex=True)  # summer time: keep the wall clock
        try:
            dates = pd.to_datetime(times, format="ISO8601")
        except ValueError as error:
            raise DataError(f"Could not read the dates in {name!r}: {error}") from error
        return "date", dates.dt.as_unit("us")
    raise DataError(
        f"{name!r} must count periods, but holds values such as {times.iloc[0]!r}. Give whole "
        "numbers, dates, ISO date strings or pandas Periods: see pandas.to_numeric, and "
        "pandas.to_datetime with its format= or dayfirst=, and pandas.PeriodIndex."
    )


def _day_and_month_look_swapped(dates: pd.Series) -> bool:
    return bool(dates.dt.day.max() <= 12 and (dates.iloc[-1] - dates.iloc[0]).days > 31)


def _local_times(dates: pd.Series, zone: tzinfo | None) -> pd.Series:
    """The dates as a clock in `zone` shows them, with the time zone removed."""
    if dates.dt.tz and zone:
        dates = dates.dt.tz_convert(zone)
    return pd.Series(dates.dt.tz_localize(None))


def _ticks(times: pd.Series, tick: str) -> Ints:
    if tick == "month":
        return np.asarray(12 * times.dt.year + times.dt.month, dtype=np.int64)
    values: Any = times.array
    return np.asarray(values if tick == "number" else values.asi8, dtype=np.int64)


def _check_for_date_codes(name: str, times: Ints) -> None:
    """Refuse or warn of sorted, distinct integers that do not seem to count periods.

    Codes such as 202352, 202401 would give false gaps at each new year.
    """
    gaps = np.diff(times)
    if gaps.max(initial=1) == 1:
        return
    for code, (divisor, low, high) in DATE_CODES.items():
        year, within_year = np.divmod(times, divisor)
        in_range = (
            (year >= 1900) & (year < 2100) & (within_year >= low) & (within_year <= high)
        ).all()
        if in_range and (divisor > 100 or year[0] < year[-1]):
            at = gaps.argmax()
            raise DataError(
                f"{name!r} looks like {code} codes, so {times[at]} and {times[at + 1]} would count "
                f"as {gaps[at]} periods apart. Convert them to dates, or number the periods from 1."
            )
    within_year, jumps = times % 100, np.flatnonzero(gaps > 12)
    short_codes = (
        times[0] > 100 and times[-1] < 10_000 and within_year.min() >= 1 and within_year.max() <= 53
    )
    if (
        short_codes
        and len(jumps)
        and np.isin(within_year[jumps], (12, 52, 53)).all()
        and (within_year[jumps + 1] == 1).all()
    ):
        warn(
            f"{name!r} looks like codes with a two-digit year, but {times[jumps[0]]} and "
            f"{times[jumps[0] + 1]} are taken to be {gaps[jumps[0]]} periods apart. If they are "
            "codes, convert them to dates.",
            DataWarning,
        )
    if gaps.min() > 1:
        warn(
            f"No two values of {name!r} are closer than {gaps.min()}, but a period is taken to be "
            "1. If it is longer, number the periods 1, 2, 3 and so on, or give dates.",
            DataWarning,
        )

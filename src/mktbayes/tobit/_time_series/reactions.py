"""Appendix B1: how the chains' prices answer each other, before and after a date."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mktbayes._utils.arguments import check_between, check_choice, check_columns, whole_number
from mktbayes._utils.errors import DataError, DataWarning, warn
from mktbayes._utils.types import Floats, Ints
from mktbayes.panel import (
    Missing,
    Table,
    Terms,
    encode_key,
    find_calendar,
    find_redundant,
    read_numbers,
    self_standardised,
)
from mktbayes.regression import Cov, Estimates, SeriesEstimates, check_cov, count_moments

REGIMES = ("before", "after")


@dataclass(frozen=True, eq=False)
class Reactions:
    """What `reaction_functions` returns.

    Attributes
    ----------
    counts
        Each chain's significant reactions to its rivals' current and lagged prices, `before` and
        `after`. Its own lags do not count.
    table
        Every price coefficient, by (regime, alternative, source, lag): `coef`, `se`, `p_value`,
        and `significant`. The price of `alternative` answers that of `source`.
    fits
        Each regression's `Estimates`, by (regime, alternative).
    """

    counts: pd.DataFrame
    table: pd.DataFrame = field(repr=False)
    fits: dict[tuple[str, Any], Estimates] = field(repr=False)

    def __repr__(self) -> str:
        return f"Significant reactions to rivals' prices\n{self.counts}"


def reaction_functions(
    data: Any,
    *,
    price: str,
    alternative: str,
    time: str,
    split: Any,
    lags: int = 1,
    exog: str | None = None,
    level: float = 0.1,
    cov: Cov = "hessian",
    missing: Missing = "raise",
) -> Reactions:
    """Regress each chain's log price on its rivals' current ones and on all lagged ones.

    A week is used if it has every chain's price and lags. Current prices are set together, so the
    coefficients describe how prices move together, and are not causal.

    Parameters
    ----------
    data
        A table with a row for each chain and week. Rows may repeat if they agree, as in a panel.
    price, alternative, time
        Its columns. The price is not yet logged.
    split
        The first period after the change, as `time` holds it.
    lags
        How many of each price.
    exog
        A formula for seasons, such as "easter + year_end". A term that adds nothing on one side
        of `split` is left out there.
    level
        The significance level at which a reaction counts.
    cov
        "hessian" for classical errors, "robust", or `HAC(lags=...)` for Newey and West's.
    missing
        "raise" refuses missing values and prices that are not positive. "drop" makes them gaps.
    """
    check_columns({"price": price, "alternative": alternative, "time": time})
    lags = whole_number("lags", lags, least=0)
    check_between("level", level, 0, 1)
    check_cov(cov)
    check_choice("missing", missing, "raise", "drop")
    seasons = Terms.parse(exog or "1", "exog")
    table = Table(data, [time, alternative], [price, *seasons.variables], missing)
    table.drop_missing(table.keys, table.rows)
    prices = read_numbers(table, price)
    table.drop(np.flatnonzero(prices <= 0), f"{price!r} is not positive", "Give it unlogged")
    seasons.screen(table, table.rows)
    calendar = find_calendar(table, time, table.rows)
    periods, when = np.unique(calendar.count(table, time, table.rows), return_inverse=True)
    chain, chains = encode_key(table, alternative, table.rows)
    if len(chains) < 2:
        raise DataError(f"{alternative!r} has one label, so there is no rival to react to.")
    row_at = _one_row_each(table, when, chain, [price, *seasons.variables])
    logs = _lagged(np.log(np.where(row_at >= 0, prices[row_at], np.nan)), periods, lags)
    whole = ~np.isnan(logs).any(axis=(1, 2))
    if (ragged := (row_at < 0).any(axis=1)).any():
        warn(
            f"{ragged.sum()} of {len(periods)} periods lack some chain's price. They are left out, "
            "and so are those that need them as lags.",
            DataWarning,
        )
    late = periods >= count_moments(calendar, "split", [split])[0]
    table.report_drops()

    fits: dict[tuple[str, Any], Estimates] = {}
    entries = {}
    for regime, used in zip(REGIMES, [whole & ~late, whole & late], strict=True):
        if used.sum() <= (lags + 1) * len(chains):
            raise DataError(
                f"There are {used.sum()} complete periods {regime} split={split!r}, too few for "
                f"{(lags + 1) * len(chains)} coefficients. Move it, or use fewer lags or chains."
            )
        for own, label in enumerate(chains):
            sources = [(k, j) for k in range(lags + 1) for j in range(len(chains)) if k or j != own]
            names = [f"{chains[j]}[t{f'-{k}' * bool(k)}]" for k, j in sources]
            terms = {name: logs[used, k, j] for name, (k, j) in zip(names, sources, strict=True)}
            design = seasons.design(table, row_at[whole, own])
            extra = design.values[used[whole]]
            scaled = self_standardised(extra)
            idle = {j - 1 for j, _ in find_redundant(scaled.T @ scaled)}
            terms |= {name: extra[:, j] for j, name in enumerate(design.names) if j not in idle}
            times = table.take(time, row_at[used, own]).rename(time)
            title = f"log {price} of {label}, {regime}"
            fit = fits[regime, label] = SeriesEstimates(
                title, logs[used, 0, own], terms, times, cov
            )
            found = np.column_stack([fit.params[names], fit.bse[names], fit.pvalues[names]])
            for (k, j), row in zip(sources, found, strict=True):
                entries[regime, label, chains[j], k] = row
    return _tabulate(entries, fits, level)


def _one_row_each(table: Table, when: Ints, chain: Ints, names: list[str]) -> Ints:
    """Period x chain, or -1."""
    rows, row_at = table.rows, np.full((when.max() + 1, chain.max() + 1), -1)
    row_at[when, chain] = rows
    for name in names:
        codes = np.zeros(len(table.kept), int)
        codes[rows] = pd.factorize(table.take(name, rows))[0]
        table.reject(
            rows[codes[rows] != codes[row_at[when, chain]]],
            f"{name!r} has several values for one chain in one period,",
            "Average it over the households first.",
        )
    return row_at


def _lagged(values: Floats, periods: Ints, lags: int) -> Floats:
    """Period x lag x chain. No lag reaches across a gap."""
    frame = pd.DataFrame(values, periods)
    return np.stack([frame.reindex(periods - lag).to_numpy() for lag in range(lags + 1)], axis=1)


def _tabulate(
    entries: dict[tuple[Any, ...], Floats], fits: dict[tuple[str, Any], Estimates], level: float
) -> Reactions:
    keys = pd.DataFrame(list(entries), columns=["regime", "alternative", "source", "lag"])
    table = pd.DataFrame(
        list(entries.values()), pd.MultiIndex.from_frame(keys), ["coef", "se", "p_value"]
    )
    table["significant"] = table["p_value"] < level
    keys["count"] = table["significant"].to_numpy() & (keys["alternative"] != keys["source"])
    counts = keys.groupby(["alternative", "regime"])["count"].sum().unstack()[list(REGIMES)]
    return Reactions(pd.DataFrame(counts), table, fits)

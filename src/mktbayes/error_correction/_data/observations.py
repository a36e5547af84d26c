"""From a table to each market's complete weeks, in an order that does not depend on the table's."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from mktbayes._utils.errors import DataError
from mktbayes._utils.types import Floats, Ints
from mktbayes.error_correction._data.pairs import cross_pairs
from mktbayes.error_correction._data.scanner import Grid, Scanner
from mktbayes.error_correction._data.specification import Specification
from mktbayes.panel import Calendar, Design, Table, read_numbers, unit_rows, varies, with_constant

SPARE_TRANSITIONS = 3


class Market(NamedTuple):
    grid: Grid
    log_sales: Floats  # week x brand
    mix: Floats  # week x (log instruments, then controls) x brand
    exog: Floats  # week x term, the constant first


@dataclass(frozen=True)
class Observations:
    """A *series* is a brand in a market. Series run by market and brand, and pairs likewise."""

    labels: pd.Index
    markets: list[Market]
    exog: Design  # its names and coding
    own: Design  # a row for each series
    cross: Design | None  # a row for each cross pair
    traits: pd.DataFrame  # a row for each series: its keys, and what the second level reads
    keys: pd.DataFrame  # of the rows in complete weeks, by market, week and brand
    calendar: Calendar

    @property
    def sizes(self) -> Ints:
        return np.array([len(market.grid.brands) for market in self.markets])

    @property
    def transitions(self) -> pd.DataFrame:
        used = np.array([len(market.grid.steps) for market in self.markets])
        spans = [market.grid.span for market in self.markets]
        return pd.DataFrame({"used": used, "lost": spans - used}, index=self.labels)


def read_mix(spec: Specification, scanner: Scanner) -> Floats:
    """table row x (log instruments, then controls)."""
    logs = [np.log(scanner.positive(name)) for name in spec.instruments]
    controls = [read_numbers(scanner.table, name) for name in spec.controls]
    spec.exog.screen(scanner.table, scanner.table.rows)
    return np.column_stack([*logs, *controls])


def gather_markets(grids: list[Grid], log_sales: Floats, mix: Floats, exog: Design) -> list[Market]:
    edges = np.cumsum([len(grid.rows) for grid in grids])[:-1]
    return [
        Market(grid, log_sales[grid.rows], mix[grid.rows].swapaxes(1, 2), terms)
        for grid, terms in zip(grids, np.split(with_constant(exog.values), edges), strict=True)
    ]


def read_observations(spec: Specification, table: Table) -> Observations:
    scanner = Scanner(table)
    log_sales, mix = np.log(scanner.positive(spec.sales)), read_mix(spec, scanner)
    for terms in (spec.own, *(call.terms for call in spec.cross.calls)):
        terms.screen(table, table.rows)
    table.drop_missing(spec.traits, table.rows)
    grids = scanner.grids()
    _check_lengths(scanner, grids, [1] * len(grids))
    exog = scanner.weekly_design(spec.exog, grids)
    markets = gather_markets(grids, log_sales, mix, exog)
    if exog.names:
        _check_lengths(scanner, grids, [seasonal_basis(market).shape[1] for market in markets])

    places = scanner.series()[1]
    first = unit_rows(
        table,
        spec.traits,
        scanner.rows[np.concatenate(places)],
        np.repeat(np.arange(len(places)), [len(own) for own in places]),
        "A moderator is a fixed trait of a brand in a market: take its mean over the weeks, as "
        "error_correction.moderators does.",
        "a brand",
    )
    names = dict.fromkeys([*spec.keys[:2], *spec.traits])
    traits = pd.DataFrame({name: table.take(name, first) for name in names})
    brands = Table(traits, spec.keys[:2], names, "raise")
    victim, attacker = cross_series(np.array([len(grid.brands) for grid in grids]))
    return Observations(
        labels=scanner.markets,
        markets=markets,
        exog=exog._replace(values=exog.values[:0]),
        own=spec.own.design(brands, brands.rows),
        cross=spec.cross.design(brands, victim, attacker) if len(victim) else None,
        traits=traits,
        keys=table.key_frame(np.concatenate([grid.rows.ravel() for grid in grids])),
        calendar=scanner.calendar,
    )


def cross_series(sizes: Ints) -> tuple[Ints, Ints]:
    """Each cross pair's victim and attacker, as series."""
    firsts = np.cumsum(sizes) - sizes
    pairs = [np.add(cross_pairs(size), first) for size, first in zip(sizes, firsts, strict=True)]
    victim, attacker = np.concatenate(pairs, axis=1)
    return victim, attacker


def seasonal_basis(market: Market) -> Floats:
    """term x season: mixes of the terms that are orthonormal over the market's transitions.

    What never varies there is left out, and so has no effect in that market.
    """
    terms = market.exog[market.grid.steps]
    centre = np.append(0, terms[:, 1:].mean(axis=0))
    spread = np.where(varies(terms), np.ptp(terms, axis=0), np.inf)
    spread[0] = 1
    _, sizes, directions = np.linalg.svd((terms - centre) / spread, full_matrices=False)
    kept = sizes > 1e-7 * sizes[0]
    basis: Floats = (directions[kept].T / sizes[kept]) * np.sqrt(len(terms)) / spread[:, None]
    basis[0] -= centre @ basis
    return basis


def _check_lengths(scanner: Scanner, grids: list[Grid], seasons: list[int]) -> None:
    """Each brand costs a transition for the adjustment, and one for the errors' covariance."""
    needed = [
        2 * len(grid.brands) + count + SPARE_TRANSITIONS
        for grid, count in zip(grids, seasons, strict=True)
    ]
    short = [at for at, grid in enumerate(grids) if len(grid.steps) < needed[at]]
    if not short:
        return
    grid, names = grids[short[0]], [f"{scanner.markets.name}={scanner.markets[at]}" for at in short]
    rarest = (
        f" Its rarest brand is {scanner.brands.name}={grid.brands[grid.rarest]}, with "
        f"{grid.weeks_of_brand.min()} usable weeks."
    )
    time = scanner.table.keys[2]
    weeks = scanner.table.take(time, scanner.rows[scanner.market == short[0]][[0, -1]])
    others = f" So are {', '.join(names[1:12])}{', ...' * (len(names) > 12)}." * (len(names) > 1)
    raise DataError(
        f"{names[0]} is too short to fit. From {time}={weeks[0]} to {weeks[1]} it has "
        f"{len(grid.steps)} complete weeks that directly follow another, and its "
        f"{len(grid.brands)} brands and {seasons[short[0]]} intercept or exog terms need "
        f"{needed[short[0]]}.{rarest * grid.uneven}{others} Leave out such markets, or their rare "
        "brands, or use fewer exog terms."
    )

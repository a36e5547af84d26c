"""Sales under a price plan."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import orth

from mktbayes._utils.errors import DataError, IdentificationWarning, warn
from mktbayes._utils.types import Bools, Floats, Ints
from mktbayes.error_correction._data.observations import (
    Market,
    Observations,
    gather_markets,
    read_mix,
)
from mktbayes.error_correction._data.scanner import Scanner
from mktbayes.error_correction._data.specification import Specification
from mktbayes.error_correction._postestimation.markets import MarketDraws, market_draws
from mktbayes.panel import Missing, Table, find_known, find_scaling
from mktbayes.results import central_interval, with_keys

COLUMNS = ["log_sales", "log_sales_sd", "sales", "sales_low", "sales_high"]
MOST_LOG_SKEW = 2  # of expected sales over their geometric mean: a predictive sd of 2 in logs


class Plan(NamedTuple):
    numbers: Ints  # of its markets in the fit
    markets: list[Market]  # without sales
    keys: pd.DataFrame  # by market, week and brand


def fitted_plan(seen: Observations) -> Plan:
    return Plan(np.arange(len(seen.markets)), seen.markets, seen.keys)


def read_plan(spec: Specification, seen: Observations, data: Any, missing: Missing) -> Plan:
    table = Table(data, spec.keys, spec.plan_columns, missing)
    scanner = Scanner(table, seen.calendar)
    mix, grids = read_mix(spec, scanner), scanner.grids()
    numbers = find_known(seen.labels, scanner.markets)
    for label, number, grid in zip(scanner.markets, numbers, grids, strict=True):
        name = f"{spec.keys[0]}={label}"
        if number < 0:
            raise DataError(
                f"{name} was not fitted, and a market's dynamics are its own. Leave it out of the "
                "plan, or fit it."
            )
        if list(grid.brands) != list(brands := seen.markets[number].grid.brands):
            find_known(pd.Index(brands, name=spec.keys[1]), pd.Index(grid.brands))
            raise DataError(
                f"The plan has the brands {list(grid.brands)} for {name}, but the fit has "
                f"{list(brands)}. Every brand's prices move the others' sales, so give them all."
            )
    rows = np.concatenate([grid.rows.ravel() for grid in grids])
    table.drop(
        np.setdiff1d(table.rows, rows),
        "A week lacks some of its market's brands",
        "Give the prices of them all",
    )
    exog = scanner.weekly_design(spec.exog, grids, like=seen.exog)
    table.report_drops()
    return Plan(
        numbers, gather_markets(grids, mix[:, 0] * np.nan, mix, exog), table.key_frame(rows)
    )


def predict(
    seen: Observations, units: xr.Dataset, plan: Plan, prob: float, rng: np.random.Generator
) -> pd.DataFrame:
    parts = [
        _follow(market_draws(units, seen.sizes, number), seen.markets[number], market, prob, rng)
        for number, market in zip(plan.numbers, plan.markets, strict=True)
    ]
    values = pd.DataFrame(np.concatenate(parts), plan.keys.index, COLUMNS)
    vague = ~(values["sales"] <= np.exp(values["log_sales"].clip(upper=700) + MOST_LOG_SKEW))
    if vague.any():
        first = ", ".join(f"{key}={own.iloc[vague.argmax()]}" for key, own in plan.keys.items())
        warn(
            f"Expected sales rest on a few extreme draws in {vague.sum()} rows, first {first}. "
            "Either the plan moves a control that never moved in that market, or sales there are "
            "near a unit root. Use log_sales and its sd.",
            IdentificationWarning,
        )
    _warn_of_new_seasons(seen, plan)
    values["steady_start"] = np.concatenate(
        [
            np.repeat(_unanchored(seen.markets[number], market), len(market.grid.brands))
            for number, market in zip(plan.numbers, plan.markets, strict=True)
        ]
    )
    order = np.argsort(np.concatenate([market.grid.rows.ravel() for market in plan.markets]))
    return with_keys(plan.keys, values).iloc[order]


def _unanchored(fitted: Market, plan: Market) -> Bools:
    """The plan's weeks that follow neither another of its own nor a fitted one."""
    return ~np.isin(plan.grid.periods - 1, np.append(plan.grid.periods, fitted.grid.periods))


def _warn_of_new_seasons(seen: Observations, plan: Plan) -> None:
    """A market has no coefficient for a mix of exog terms that none of its transitions had."""
    first_row, found = 0, []
    for number, market in zip(plan.numbers, plan.markets, strict=True):
        fitted = seen.markets[number].exog[seen.markets[number].grid.steps]
        centre, spread = find_scaling(np.vstack([fitted, market.exog])[:, 1:]).with_constant()
        basis = orth(((fitted - centre) / spread).T, 1e-7)
        terms = (market.exog - centre) / spread
        beyond = np.abs(terms - terms @ basis @ basis.T)[:, 1:]
        for week in np.flatnonzero(beyond.max(axis=1, initial=0) > 1e-5):
            found.append((first_row + week * len(market.grid.brands), beyond[week].argmax()))
        first_row += market.log_sales.size
    if found:
        (row, term), keys = found[0], plan.keys.iloc[:, ::2]
        first = ", ".join(f"{key}={own.iloc[row]}" for key, own in keys.items())
        warn(
            f"{len(found)} of the plan's weeks have exog= terms that their market never had in the "
            f"fit, first {seen.exog.names[term]} at {first}. Those terms get no effect there, and "
            "the intervals do not allow for one. Fit weeks of that kind, or use smoother terms.",
            IdentificationWarning,
        )


def _follow(
    draws: MarketDraws, fitted: Market, plan: Market, prob: float, rng: np.random.Generator
) -> Floats:
    """(week, brand) x COLUMNS. Given a draw, log sales are normal, with this `mean` and `cov`."""
    persistence = draws.adjustment + np.eye(draws.adjustment.shape[1])
    week_of = {period: week for week, period in enumerate(fitted.grid.periods)}
    periods, out = plan.grid.periods, np.empty((*plan.log_sales.shape, len(COLUMNS)))
    mean, last_mix = np.zeros(persistence.shape[:2]), fitted.mix[0]
    cov = stationary = _stationary_cov(persistence, draws.error_cov)
    for week, (period, mix, exog) in enumerate(zip(periods, plan.mix, plan.exog, strict=True)):
        follows = week > 0 and periods[week - 1] == period - 1
        if not follows and period - 1 in week_of:
            mean = np.broadcast_to(fitted.log_sales[week_of[period - 1]], mean.shape)
            cov, last_mix, follows = np.zeros_like(cov), fitted.mix[week_of[period - 1]], True
        if not follows:
            mean, cov = draws.steady_state(mix, exog), stationary
        else:
            mean = mean + draws.change(mean, last_mix, mix, exog)
            if cov is not stationary:
                cov = persistence @ cov @ persistence.swapaxes(1, 2) + draws.error_cov
        last_mix, variance = mix, np.diagonal(cov, axis1=1, axis2=2)
        simulated = mean + np.sqrt(variance) * rng.normal(size=mean.shape)
        with np.errstate(over="ignore"):
            out[week] = np.column_stack(
                [
                    mean.mean(axis=0),
                    np.sqrt(mean.var(axis=0) + variance.mean(axis=0)),
                    np.exp(mean + variance / 2).mean(axis=0),
                    np.exp(central_interval(simulated.T, prob)).T,
                ]
            )
    return out.reshape(-1, len(COLUMNS))


def _stationary_cov(persistence: Floats, error_cov: Floats) -> Floats:
    """By doubling the terms of its series. The sampler keeps only draws for which that ends."""
    cov, power = error_cov, persistence
    while np.abs(power).max() > 1e-9:
        cov, power = cov + power @ cov @ power.swapaxes(1, 2), power @ power
    return cov

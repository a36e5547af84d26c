"""Predicted sales under a price plan: a table of prices, controls and `exog` variables by week."""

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
    read_predictors,
)
from mktbayes.error_correction._data.scanner import Scanner, complete_rows
from mktbayes.error_correction._data.specification import Specification
from mktbayes.error_correction._postestimation.market_draws import MarketDraws, market_draws
from mktbayes.panel import Missing, Table, find_known, find_scaling
from mktbayes.results import central_interval, with_keys

COLUMNS = ["log_sales", "log_sales_sd", "sales", "sales_low", "sales_high"]
# Expected sales are unreliable if their log exceeds the mean log sales by more than this. For a
# lognormal, that is a predictive standard deviation of 2 in logs.
MAX_LOG_SKEW = 2


class Plan(NamedTuple):
    numbers: Ints  # of its markets in the fit
    markets: list[Market]  # without sales
    keys: pd.DataFrame  # by market, week and brand


def fitted_plan(observations: Observations) -> Plan:
    return Plan(np.arange(len(observations.markets)), observations.markets, observations.keys)


def read_plan(spec: Specification, observations: Observations, data: Any, missing: Missing) -> Plan:
    table = Table(data, spec.keys, spec.predictor_columns, missing)
    scanner = Scanner(table, observations.calendar)
    predictors, grids = read_predictors(spec, scanner), scanner.grids()
    numbers = find_known(observations.labels, scanner.markets)
    for label, number, grid in zip(scanner.markets, numbers, grids, strict=True):
        name = f"{spec.keys[0]}={label}"
        if number < 0:
            raise DataError(
                f"{name} was not fitted, and a market's dynamics are its own. Leave it out of the "
                "plan, or fit it."
            )
        if list(grid.brands) != list(brands := observations.markets[number].grid.brands):
            find_known(pd.Index(brands, name=spec.keys[1]), pd.Index(grid.brands))
            raise DataError(
                f"The plan has the brands {list(grid.brands)} for {name}, but the fit has "
                f"{list(brands)}. Every brand's prices move the others' sales, so give them all."
            )
    rows = complete_rows(grids)
    table.drop(
        np.setdiff1d(table.rows, rows),
        "A week lacks some of its market's brands",
        "Give the prices of them all",
    )
    exog = scanner.weekly_design(spec.exog, grids, like=observations.exog)
    table.report_drops()
    return Plan(
        numbers,
        gather_markets(grids, predictors[:, 0] * np.nan, predictors, exog),
        table.key_frame(rows),
    )


def predict(
    observations: Observations, units: xr.Dataset, plan: Plan, prob: float, rng: np.random.Generator
) -> pd.DataFrame:
    parts = [
        _predict_market(
            market_draws(units, observations.n_brands, number),
            observations.markets[number],
            market,
            prob,
            rng,
        )
        for number, market in zip(plan.numbers, plan.markets, strict=True)
    ]
    values = pd.DataFrame(np.concatenate(parts), plan.keys.index, COLUMNS)
    unreliable = ~(values["sales"] <= np.exp(values["log_sales"].clip(upper=700) + MAX_LOG_SKEW))
    if unreliable.any():
        first = ", ".join(
            f"{key}={column.iloc[unreliable.argmax()]}" for key, column in plan.keys.items()
        )
        warn(
            f"Expected sales rest on a few extreme draws in {unreliable.sum()} rows, first "
            f"{first}. Either the plan moves a control that never moved in that market, or sales "
            "there are near a unit root. Use log_sales and its sd.",
            IdentificationWarning,
        )
    _warn_of_new_seasons(observations, plan)
    values["steady_start"] = np.concatenate(
        [
            np.repeat(
                _starts_from_steady_state(observations.markets[number], market),
                len(market.grid.brands),
            )
            for number, market in zip(plan.numbers, plan.markets, strict=True)
        ]
    )
    order = np.argsort(complete_rows([market.grid for market in plan.markets]))
    return with_keys(plan.keys, values).iloc[order]


def _starts_from_steady_state(fitted: Market, plan: Market) -> Bools:
    """Marks the plan's weeks that follow neither another of its own nor a fitted one."""
    return ~np.isin(plan.grid.periods - 1, np.append(plan.grid.periods, fitted.grid.periods))


def _warn_of_new_seasons(observations: Observations, plan: Plan) -> None:
    """Warns of weeks whose exog terms lie outside the span of their market's fitted ones."""
    first_row, found = 0, []
    for number, market in zip(plan.numbers, plan.markets, strict=True):
        fitted = observations.markets[number].exog[
            observations.markets[number].grid.transition_ends
        ]
        centre, spread = find_scaling(np.vstack([fitted, market.exog])[:, 1:]).with_constant()
        basis = orth(((fitted - centre) / spread).T, 1e-7)
        terms = (market.exog - centre) / spread
        residuals = np.abs(terms - terms @ basis @ basis.T)[:, 1:]
        for week in np.flatnonzero(residuals.max(axis=1, initial=0) > 1e-5):
            found.append((first_row + week * len(market.grid.brands), residuals[week].argmax()))
        first_row += market.log_sales.size
    if found:
        (row, term), keys = found[0], plan.keys.iloc[:, ::2]  # the market and the week
        first = ", ".join(f"{key}={column.iloc[row]}" for key, column in keys.items())
        warn(
            f"{len(found)} of the plan's weeks have exog= terms that their market never had in the "
            f"fit, first {observations.exog.names[term]} at {first}. Those terms get no effect "
            "there, and the intervals do not allow for one. Fit weeks of that kind, or use "
            "smoother terms.",
            IdentificationWarning,
        )


def _predict_market(
    draws: MarketDraws, fitted: Market, plan: Market, prob: float, rng: np.random.Generator
) -> Floats:
    """(week, brand) x COLUMNS.

    Given a draw, log sales are normal, and their `mean` and `cov` are carried forward week by week.
    The moments are exact averages over the draws. Only the interval is simulated.
    """
    persistence = draws.adjustment + np.eye(draws.adjustment.shape[1])
    week_of = {period: week for week, period in enumerate(fitted.grid.periods)}
    periods, out = plan.grid.periods, np.empty((*plan.log_sales.shape, len(COLUMNS)))
    mean, last_predictors = np.zeros(persistence.shape[:2]), fitted.predictors[0]
    cov = stationary = _stationary_cov(persistence, draws.error_cov)
    for week, (period, predictors, exog) in enumerate(
        zip(periods, plan.predictors, plan.exog, strict=True)
    ):
        follows = week > 0 and periods[week - 1] == period - 1
        if not follows and period - 1 in week_of:
            mean = np.broadcast_to(fitted.log_sales[week_of[period - 1]], mean.shape)
            cov, last_predictors, follows = (
                np.zeros_like(cov),
                fitted.predictors[week_of[period - 1]],
                True,
            )
        if not follows:
            mean, cov = draws.steady_state(predictors, exog), stationary
        else:
            mean = mean + draws.expected_change(mean, last_predictors, predictors, exog)
            if cov is not stationary:
                cov = persistence @ cov @ persistence.swapaxes(1, 2) + draws.error_cov
        last_predictors, variance = predictors, np.diagonal(cov, axis1=1, axis2=2)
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
    """By the doubling algorithm. The loop ends because every draw is stationary."""
    cov, power = error_cov, persistence
    while np.abs(power).max() > 1e-9:
        cov, power = cov + power @ cov @ power.swapaxes(1, 2), power @ power
    return cov

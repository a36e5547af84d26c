"""Simulated data from each supply story, with the paper's values."""

from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from mktbayes._utils.arguments import check_choice, generator, truth_value, whole_number
from mktbayes._utils.types import Floats
from mktbayes.supply._sampler.pricing_layout import STORIES

INPUTS = ["promo", "branches"]
LOG_MULTIPLIER = 0.5


def optimal_inputs(
    exponents: ArrayLike, shadow_prices: ArrayLike, intercept: ArrayLike = 1
) -> Floats:
    """The Cobb-Douglas inputs at which each one's marginal product is its shadow price.

    Parameters
    ----------
    exponents
        The inputs' exponents, along the last axis. They must be positive, with a sum under one.
    shadow_prices
        Each input's price times the budget's Lagrange multiplier, along the last axis.
    intercept
        The production function's multiplicative constant.

    Returns
    -------
    numpy.ndarray
        The optimal amounts, with the inputs along the last axis. The other axes broadcast.

    Examples
    --------
    >>> import mktbayes as mb
    >>> mb.supply.optimal_inputs([0.6, 0.1], shadow_prices=[0.4, 0.4]).round(2)
    array([2.13, 0.35])
    """
    exponents, prices = np.asarray(exponents, float), np.asarray(shadow_prices, float)
    scale, slack = np.asarray(intercept, float)[..., None], 1 - exponents.sum(-1, keepdims=True)
    if not all((values > 0).all() for values in (exponents, prices, scale, slack)):
        raise ValueError(
            "An optimum needs positive arguments, and exponents that sum to under one."
        )
    ratios = exponents / prices
    return np.asarray(ratios * (scale * (ratios**exponents).prod(-1, keepdims=True)) ** (1 / slack))


def simulate(
    *,
    seed: int | None = None,
    model: Literal["pricing", "cobb_douglas"] = "pricing",
    supply: str | None = "default",
    rows: int | None = None,
    prices: bool = False,
) -> tuple[pd.DataFrame, xr.Dataset]:
    """Simulate one of Otter, Gilbride and Allenby's studies.

    Parameters
    ----------
    seed
        Fixes the data.
    model, supply
        `MonopolyPricing` or `CobbDouglas`, and its story: by default "random_costs" or
        "fixed_effects". With None the firm does not optimise, and demand is inelastic.
        "random_effects" has almost no allocation error.
    rows
        By default 52 weeks, or 21 regions.
    prices
        For "cobb_douglas": whether the regions face prices of their own, which the table then has
        as `promo_price` and `branches_price`. The allocation errors then have an sd of 0.1.

    Returns
    -------
    data : pandas.DataFrame
        A row for each week with `units`, `price` and `cost`, or for each region with `customers`,
        `promo` and `branches`.
    truth : xarray.Dataset
        The generating values, named as in that model's `posterior`.

    Examples
    --------
    >>> import mktbayes as mb
    >>> data, truth = mb.supply.simulate(seed=1, supply="common_shocks")
    >>> data.shape, data.columns.tolist()
    ((52, 3), ['units', 'price', 'cost'])
    >>> truth["elasticity"].item(), truth["shock_variance"].item()
    (-2.0, 0.5)
    """
    check_choice("model", model, "pricing", "cobb_douglas")
    pricing = model == "pricing"
    stories = STORIES if pricing else (None, "fixed_effects", "random_effects")
    supply = stories[1] if supply == "default" else supply
    check_choice("supply", supply, *stories)
    rows = (52 if pricing else 21) if rows is None else whole_number("rows", rows, least=1)
    rng = generator(seed)
    if truth_value("prices", prices) and pricing:
        raise ValueError('prices=True is for model="cobb_douglas"')
    if pricing:
        return _simulate_pricing(rng, supply, rows)
    return _simulate_production(rng, supply, rows, prices)


def _simulate_pricing(
    rng: np.random.Generator, supply: str | None, weeks: int
) -> tuple[pd.DataFrame, xr.Dataset]:
    truth = {"intercept": 1.0, "elasticity": -2.0 if supply else -0.7, "demand_variance": 0.1}
    truth |= {"supply_variance": 0.1} if supply else {}
    cost = rng.gamma(30, 1 / 15, weeks)
    demand_error, cost_error = rng.normal(0, 0.1**0.5, (2, weeks))
    shock = rng.normal(0, 0.5**0.5, weeks) * (supply == "common_shocks")
    elasticity = np.full(weeks, truth["elasticity"])
    if supply == "common_shocks":
        truth["shock_variance"] = 0.5
    if supply == "varying_elasticity":
        truth["elasticity_variance"] = 0.15
        pool = rng.normal(-2, 0.15**0.5, 4 * weeks)  # a price is optimal only below -1
        elasticity = pool[pool < -1][:weeks]
    if supply:
        price = cost * elasticity / (1 + elasticity) * np.exp(cost_error + shock)
    else:
        price = rng.gamma(30, 1 / 15, weeks)
    units = np.exp(1 + elasticity * np.log(price) + demand_error + shock)
    return pd.DataFrame({"units": units, "price": price, "cost": cost}), xr.Dataset(truth)


def _simulate_production(
    rng: np.random.Generator, supply: str | None, n_regions: int, has_prices: bool
) -> tuple[pd.DataFrame, xr.Dataset]:
    exponents, log_prices = np.exp([-1.5, -1.5]), np.array([-0.35, 0.05])
    mean, intercept_sd, allocation_sd = np.log(5), 0.0, 1.0
    if supply == "random_effects":  # intercepts with a mean of 4.8 and a variance of 2
        intercept_sd, allocation_sd = np.log1p(2 / 4.8**2) ** 0.5, 1e-3
        mean = np.log(4.8) - intercept_sd**2 / 2
    columns = {}
    if has_prices:
        exponents, allocation_sd = np.array([0.3, 0.4]), 0.1
        log_prices = rng.normal(size=(n_regions, 2))
        columns = {f"{name}_price": np.exp(log_prices[:, j]) for j, name in enumerate(INPUTS)}
        log_prices += LOG_MULTIPLIER
    intercepts = np.exp(rng.normal(mean, intercept_sd, n_regions))
    errors = rng.normal(0, allocation_sd, (n_regions, 2))
    truth: dict[str, Any] = {
        "log_intercept": mean,
        "exponent": ("input", exponents),
        "error_sd": 1.0,
    }
    truth |= {"log_intercept_sd": intercept_sd} if intercept_sd else {}
    inputs = np.exp(1 + 1.5 * (errors / allocation_sd))
    if supply:
        inputs = optimal_inputs(exponents, np.exp(log_prices + errors), intercepts)
        truth |= (
            {"log_multiplier": LOG_MULTIPLIER}
            if has_prices
            else {"log_shadow_price": ("input", log_prices)}
        )
        truth["allocation_cov"] = ("input", "input_2"), allocation_sd**2 * np.eye(2)
    customers = intercepts * (inputs**exponents).prod(axis=1) + rng.normal(size=n_regions)
    data = pd.DataFrame({"customers": customers} | dict(zip(INPUTS, inputs.T, strict=True)))
    data = data.assign(**columns)
    return data, xr.Dataset(truth, dict.fromkeys(["input", "input_2"][: 1 + bool(supply)], INPUTS))

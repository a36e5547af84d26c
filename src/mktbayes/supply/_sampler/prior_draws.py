"""Draws from the supply models' priors, under the names of their posteriors."""

import numpy as np

from mktbayes._utils.types import Floats
from mktbayes.kernels import truncated_normal
from mktbayes.sampling import covariance_prior, draw_covariances
from mktbayes.supply._sampler import pricing_layout, production_layout

GIBBS_ROUNDS = 20  # for exponents that must sum to under one


def draw_pricing(
    layout: pricing_layout.PricingLayout, count: int, rng: np.random.Generator
) -> dict[str, Floats]:
    priors, story = layout.priors, layout.story
    bounded = story in (pricing_layout.RANDOM_COSTS, pricing_layout.COMMON_SHOCKS)
    highest = np.full(count, -1 if bounded else np.inf)
    draws = {
        "intercept": rng.normal(0, priors.coef_sd, count),
        "elasticity": np.asarray(truncated_normal(0, priors.coef_sd, -np.inf, highest, rng=rng)),
    }
    if controls := len(layout.centre) - 1:
        draws["coef"] = rng.normal(0, priors.coef_sd, (count, controls))
    if layout.cost_unknown:
        draws["log_cost"] = rng.normal(0, priors.coef_sd, count)
    for name in ("demand", *pricing_layout.SUPPLY_VARIANCES[story]):
        draws[f"{name}_variance"] = priors.variance_scale / rng.gamma(
            priors.variance_shape, 1, count
        )
    return draws


def draw_production(
    layout: production_layout.ProductionLayout, count: int, rng: np.random.Generator
) -> dict[str, Floats]:
    priors, n = layout.priors, len(layout.centre)
    exponent = rng.normal(0, priors.exponent_sd, (count, n))
    draws = {
        "log_intercept": rng.normal(0, priors.intercept_sd, count),
        "exponent": exponent if layout.story == production_layout.FREE else np.abs(exponent),
        "error_sd": np.exp(rng.normal(0, priors.log_error_sd, count)),
    }
    if not layout.has_supply:
        return draws
    exponent = draws["exponent"] = np.zeros((count, n))
    for j in [*range(n)] * GIBBS_ROUNDS:
        room = 1 - exponent.sum(axis=1) + exponent[:, j]
        exponent[:, j] = truncated_normal(0, priors.exponent_sd, 0, room, rng=rng)
    if layout.story == production_layout.RANDOM_EFFECTS:
        draws["log_intercept_sd"] = np.abs(rng.normal(0, priors.spread_scale, count))
    if layout.has_prices:
        draws["log_multiplier"] = rng.normal(0, priors.shadow_price_sd, count)
    else:
        draws["log_shadow_price"] = rng.normal(0, priors.shadow_price_sd, (count, n))
    draws["allocation_cov"] = draw_covariances(
        rng, covariance_prior(priors.allocation_cov, n), count
    )
    return draws

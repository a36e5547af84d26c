"""The supply models written plainly, as the paper states them: likelihoods and prior draws."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp

from mktbayes.priors import InverseWishart
from mktbayes.supply import CobbDouglasPriors, PricingPriors
from mktbayes.supply._sampler.production_layout import FIXED_EFFECTS, FREE, RANDOM_EFFECTS

PRICING = PricingPriors(coef_sd=1.5, variance_shape=4, variance_scale=0.6)
PRODUCTION = CobbDouglasPriors(
    intercept_sd=0.5, shadow_price_sd=0.4, log_error_sd=0.5, exponent_sd=0.2, spread_scale=0.4,
    allocation_cov=InverseWishart(scale=0.5, extra_df=3),
)  # fmt: skip


def draw_market(rng, supply, cost_unknown, controls, rows):
    """Parameters and rows of values. A supply story rejects elasticities of -1 or more."""
    while True:
        intercept, elasticity, log_cost, *coef = rng.normal(0, PRICING.coef_sd, 3 + controls)
        variances = PRICING.variance_scale / rng.gamma(PRICING.variance_shape, size=3)
        demand_var, supply_var, latent_var = variances
        elasticities = rng.normal(
            elasticity, latent_var**0.5 * (supply == "varying_elasticity"), rows
        )
        if not supply or (elasticities < -1).all():
            break
    truth = {"intercept": intercept, "elasticity": elasticity}
    truth |= ({"coef": np.array(coef)} if controls else {}) | {"demand_variance": demand_var}
    truth |= {"log_cost": log_cost} if cost_unknown else {}
    truth |= {"supply_variance": supply_var} if supply else {}
    name = {"common_shocks": "shock_variance", "varying_elasticity": "elasticity_variance"}
    truth |= {name[supply]: latent_var} if supply in name else {}
    shock = rng.normal(0, latent_var**0.5 * (supply == "common_shocks"), rows)
    cost, x = rng.normal(0.3, 0.3, rows), rng.normal(0.5, 1, (rows, controls))
    price = (log_cost if cost_unknown else cost) + shock + rng.normal(0, supply_var**0.5, rows)
    price += np.log(elasticities / (1 + elasticities)) if supply else 0
    quantity = (
        intercept + elasticities * price + x @ coef + shock + rng.normal(0, demand_var**0.5, rows)
    )
    return truth, np.column_stack([quantity, price, price - (0 if cost_unknown else cost), x])


def draw_production(rng, story, inputs, count, priors=PRODUCTION, prices=False):
    """`count` draws from the prior, as arrays."""
    exponents = np.empty((0, inputs))
    while len(exponents) < count:
        candidates = rng.normal(0, priors.exponent_sd, (count, inputs))
        candidates = np.abs(candidates) if story != FREE else candidates
        exponents = np.vstack(
            [exponents, candidates[(candidates.sum(axis=1) < 1) | (story < FIXED_EFFECTS)]]
        )
    draws = {"log_intercept": rng.normal(0, priors.intercept_sd, count)}
    draws["exponent"] = exponents[:count]
    draws["error_sd"] = np.exp(rng.normal(0, priors.log_error_sd, count))
    if story == RANDOM_EFFECTS:
        draws["log_intercept_sd"] = np.abs(rng.normal(0, priors.spread_scale, count))
    if story >= FIXED_EFFECTS:
        name, shape = ("log_multiplier", count) if prices else ("log_shadow_price", (count, inputs))
        draws[name] = rng.normal(0, priors.shadow_price_sd, shape)
        wishart = priors.allocation_cov
        normals = rng.normal(size=(count, inputs + int(wishart.extra_df), inputs))
        draws["allocation_cov"] = wishart.scale * np.linalg.inv(normals.mT @ normals)
    return draws


def draw_regions(rng, truth, rows):
    """The units' log intercepts, and rows of output, log inputs and any log prices."""
    exponents = truth["exponent"]
    intercepts = rng.normal(truth["log_intercept"], truth.get("log_intercept_sd", 0), rows)
    logs = rng.normal(0.5, 1, (rows, len(exponents)))
    prices = [rng.normal(0.3, 0.5, logs.shape)] if "log_multiplier" in truth else []
    if "allocation_cov" in truth:
        errors = (logs - 0.5) @ np.linalg.cholesky(truth["allocation_cov"]).T
        shadow = truth["log_multiplier"] + prices[0] if prices else truth["log_shadow_price"]
        target = shadow + errors - intercepts[:, None] - np.log(exponents)
        logs = np.linalg.solve(exponents - np.eye(len(exponents)), target.T).T
    output = rng.normal(np.exp(intercepts + logs @ exponents), truth["error_sd"])
    return intercepts, np.column_stack([output, logs, *prices])


def production_likelihoods(draws, values):
    """ln p(x | draw) and ln p(y, x | draw), with any random intercepts integrated out."""
    output, exponents = values[:, 0], draws["exponent"]
    logs, prices = np.hsplit(values[:, 1:], [exponents.shape[1]])
    nodes, weights = np.polynomial.hermite_e.hermegauss(16 if "log_intercept_sd" in draws else 1)
    inputs, joint = [], []
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        intercepts = draws["log_intercept"] + node * draws.get("log_intercept_sd", 0)
        mean = intercepts[:, None] + exponents @ logs.T
        density = np.full(mean.shape, np.log(weight))
        if "allocation_cov" in draws:
            if "log_multiplier" in draws:
                shadow = draws["log_multiplier"][:, None, None] + prices
            else:
                shadow = draws["log_shadow_price"][:, None]
            errors = np.log(exponents)[:, None] + mean[..., None] - logs - shadow
            cov = draws["allocation_cov"]
            density -= ((errors @ np.linalg.inv(cov)) * errors).sum(axis=2) / 2
            constant = np.log(1 - exponents.sum(axis=1)) - np.linalg.slogdet(2 * np.pi * cov)[1] / 2
            density += constant[:, None]
        inputs.append(density)
        joint.append(density + stats.norm.logpdf(output, np.exp(mean), draws["error_sd"][:, None]))
    return tuple(logsumexp(part, axis=0).sum(axis=1) for part in (inputs, joint))


def region_table(values):
    columns = ["customers", *"abcd"[: values.shape[1] - 1]]
    return pd.DataFrame(np.column_stack([values[:, 0], np.exp(values[:, 1:])]), columns=columns)

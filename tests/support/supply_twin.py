"""The supply models as the paper states them: dense densities, and draws from their priors."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp

from mktbayes.priors import InverseWishart
from mktbayes.supply import CobbDouglasPriors, PricingPriors

PRICING = PricingPriors(coef_sd=1.5, variance_shape=4, variance_scale=0.6)
PRODUCTION = CobbDouglasPriors(
    intercept_sd=0.5, shadow_price_sd=0.4, log_error_sd=0.5, exponent_sd=0.2, spread_scale=0.4,
    allocation_cov=InverseWishart(scale=0.5, extra_df=3),
)  # fmt: skip


def draw_market(rng, supply, cost_unknown, controls, rows):
    """Parameters and a table, by rejection: the stories have no density outside their bounds."""
    while True:
        intercept, elasticity, log_cost, *coef = rng.normal(0, PRICING.coef_sd, 3 + controls)
        demand, own, extra = PRICING.variance_scale / rng.gamma(PRICING.variance_shape, size=3)
        each = rng.normal(elasticity, extra**0.5 * (supply == "varying_elasticity"), rows)
        if not supply or (each < -1).all():
            break
    truth = {"intercept": intercept, "elasticity": elasticity}
    truth |= ({"coef": np.array(coef)} if controls else {}) | {"demand_variance": demand}
    truth |= {"log_cost": log_cost} if cost_unknown else {}
    truth |= {"supply_variance": own} if supply else {}
    name = {"common_shocks": "shock_variance", "varying_elasticity": "elasticity_variance"}
    truth |= {name[supply]: extra} if supply in name else {}
    shock = rng.normal(0, extra**0.5 * (supply == "common_shocks"), rows)
    cost, x = rng.normal(0.3, 0.3, rows), rng.normal(0.5, 1, (rows, controls))
    price = (log_cost if cost_unknown else cost) + shock + rng.normal(0, own**0.5, rows)
    price += np.log(each / (1 + each)) if supply else 0
    quantity = intercept + each * price + x @ coef + shock + rng.normal(0, demand**0.5, rows)
    return truth, np.column_stack([quantity, price, price - (0 if cost_unknown else cost), x])


def draw_production(rng, story, inputs, count, priors=PRODUCTION):
    """`count` draws from the prior, as arrays."""
    exponents = np.empty((0, inputs))
    while len(exponents) < count:
        more = rng.normal(0, priors.exponent_sd, (count, inputs))
        more = np.abs(more) if story else more
        exponents = np.vstack([exponents, more[(more.sum(axis=1) < 1) | (story < 2)]])
    found = {"log_intercept": rng.normal(0, priors.intercept_sd, count)}
    found["exponent"] = exponents[:count]
    found["error_sd"] = np.exp(rng.normal(0, priors.log_error_sd, count))
    if story == 3:
        found["log_intercept_sd"] = np.abs(rng.normal(0, priors.spread_scale, count))
    if story >= 2:
        found["log_shadow_price"] = rng.normal(0, priors.shadow_price_sd, (count, inputs))
        wishart = priors.allocation_cov
        normals = rng.normal(size=(count, inputs + int(wishart.extra_df), inputs))
        found["allocation_cov"] = wishart.scale * np.linalg.inv(normals.mT @ normals)
    return found


def draw_regions(rng, truth, rows):
    """The units' log intercepts, and rows of output and log inputs."""
    exponents = truth["exponent"]
    own = rng.normal(truth["log_intercept"], truth.get("log_intercept_sd", 0), rows)
    logs = rng.normal(0.5, 1, (rows, len(exponents)))
    if "allocation_cov" in truth:
        errors = (logs - 0.5) @ np.linalg.cholesky(truth["allocation_cov"]).T
        target = truth["log_shadow_price"] + errors - own[:, None] - np.log(exponents)
        logs = np.linalg.solve(exponents - np.eye(len(exponents)), target.T).T
    output = rng.normal(np.exp(own + logs @ exponents), truth["error_sd"])
    return own, np.column_stack([output, logs])


def production_likelihoods(draws, values):
    """Of the inputs, and of those with the outputs, by draw. Intercepts are integrated out."""
    output, logs, exponents = values[:, 0], values[:, 1:], draws["exponent"]
    nodes, weights = np.polynomial.hermite_e.hermegauss(16 if "log_intercept_sd" in draws else 1)
    inputs, both = [], []
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        own = draws["log_intercept"] + node * draws.get("log_intercept_sd", 0)
        mean, density = (
            own[:, None] + exponents @ logs.T,
            np.full((len(own), len(logs)), np.log(weight)),
        )
        if "allocation_cov" in draws:
            errors = (
                (np.log(exponents) - draws["log_shadow_price"])[:, None] + mean[..., None] - logs
            )
            cov = draws["allocation_cov"]
            density -= ((errors @ np.linalg.inv(cov)) * errors).sum(axis=2) / 2
            constant = np.log(1 - exponents.sum(axis=1)) - np.linalg.slogdet(2 * np.pi * cov)[1] / 2
            density += constant[:, None]
        inputs.append(density)
        both.append(density + stats.norm.logpdf(output, np.exp(mean), draws["error_sd"][:, None]))
    return tuple(logsumexp(part, axis=0).sum(axis=1) for part in (inputs, both))


def region_table(values):
    columns = ["customers", *"abcd"[: values.shape[1] - 1]]
    return pd.DataFrame(np.column_stack([values[:, 0], np.exp(values[:, 1:])]), columns=columns)

"""The supply models' experiments for the joint-distribution test of joint.py.

Each draws parameters and a tiny table, maps the parameters to the sampler's unconstrained point,
runs the sampler from there, and returns statistics from before and after.
"""

from dataclasses import replace

import numpy as np

from mktbayes.sampling import Record, check_settings
from mktbayes.supply._sampler.pricing_layout import (
    COMMON_SHOCKS,
    RANDOM_COSTS,
    VARYING_ELASTICITY,
    PricingLayout,
)
from mktbayes.supply._sampler.production_layout import (
    FIXED_EFFECTS,
    FREE,
    POSITIVE,
    RANDOM_EFFECTS,
    ProductionLayout,
)
from mktbayes.supply._sampler.sampler import SupplySampler
from support import supply_twin as twin

SWEEPS, ROWS = 6, 5
SETTINGS = check_settings(1, 0, SWEEPS, 1, 0, 1)


def run(rng, layout, point):
    """Runs a few sweeps, with proposals that are fixed and do not depend on the true parameters."""
    size, modes = layout.n_parameters, np.array([-0.5, 1])[:, None]
    choleskys = (1 + modes[..., None] / 2) * (np.eye(size) - 0.2 * np.tri(size, k=-1))
    sampler = SupplySampler(layout, modes * np.ones(size), choleskys)
    state = {
        "point": np.array(point),
        "centre": np.zeros(size),
        "moments": np.zeros(1 + size + size**2),
    }
    state["root"] = 0.6 * np.eye(size) + 0.1 * np.tri(size, k=-1)
    state["streams"] = rng.integers(2**64, size=(1, 16), dtype=np.uint64)
    record = Record(SETTINGS, sampler.n_unit_values)
    out = np.empty((1, sampler.n_population_values))
    assert sampler.open(state, record, 1).advance(SWEEPS, out) is None
    return layout.parameters(out[0]), record.unit_mean


class Pricing:
    def __init__(self, supply, cost_unknown=False, controls=0, priors=twin.PRICING):
        self.options, self.priors = (supply, cost_unknown, controls), priors

    def __call__(self, rng):
        supply, cost_unknown, _ = self.options
        truth, values = twin.draw_market(rng, *self.options, ROWS)
        layout = PricingLayout.from_rows(
            values, np.ones(ROWS, bool), supply, cost_unknown, self.priors
        )
        elasticity, coef = truth["elasticity"], truth.get("coef", [])
        excess = -1 - elasticity
        if layout.story == VARYING_ELASTICITY:
            excess = np.log1p(np.exp(excess))
        point = [np.log(excess) if layout.story in (RANDOM_COSTS, COMMON_SHOCKS) else elasticity]
        point += [truth["log_cost"] + np.log1p(1 / excess)] if cost_unknown else []
        variances = np.log([value for name, value in truth.items() if "variance" in name])
        if supply == "common_shocks":
            variances[1:] = np.logaddexp(*variances[1:]), variances[2] - variances[1]
        mean_response = truth["intercept"] + layout.centre @ [elasticity, *coef]
        after = run(rng, layout, [*point, *variances[1:], mean_response, *coef, variances[0]])[0]
        return self.statistics(truth, values), self.statistics(after, values)

    @staticmethod
    def statistics(parameters, values):
        out = {k: np.log(v) if "variance" in k else v for k, v in sorted(parameters.items())}
        slopes = np.append([parameters["elasticity"], 0], parameters.get("coef", []))
        error = values[:, 0] - parameters["intercept"] - values[:, 1:] @ slopes
        margin = values[:, 2] - parameters.get("log_cost", 0)
        return out | {
            "error": [error.mean(), np.log(np.mean(error**2)) - out["demand_variance"]],
            "cross products": [error @ margin, margin.mean() * parameters["elasticity"]],
        }


class Production:
    def __init__(self, story, inputs=2, priors=twin.PRODUCTION, prices=False):
        self.story, self.inputs, self.priors, self.prices = story, inputs, priors, prices

    def __call__(self, rng):
        draws = twin.draw_production(rng, self.story, self.inputs, 1, prices=self.prices)
        truth = {k: v[0] for k, v in draws.items()}
        intercepts, values = twin.draw_regions(rng, truth, ROWS)
        layout = ProductionLayout.from_rows(
            values, np.ones(ROWS, bool), self.story, self.priors, self.prices
        )
        after, units = run(rng, layout, self.point(truth, layout))
        units = units if len(units) else np.full(ROWS, after["log_intercept"])
        return self.statistics(truth, intercepts, values), self.statistics(after, units, values)

    def point(self, truth, layout):
        """The inverse of `set_parameters` in production.pxi."""
        exponents, log_error_sd, n = truth["exponent"], np.log(truth["error_sd"]), self.inputs
        mean_response = truth["log_intercept"] + exponents @ layout.centre
        if not layout.has_supply:
            return [
                mean_response,
                *(np.log(exponents) if self.story == POSITIVE else exponents),
                log_error_sd,
            ]
        slack, rotation, cov = 1 - exponents.sum(), layout.rotation, truth["allocation_cov"]
        wishart, squares = layout.priors.allocation_cov, layout.contrast_squares
        slopes = np.linalg.solve(rotation @ cov @ rotation.T, rotation @ cov.mean(axis=1))
        error_var = cov.mean() - slopes @ rotation @ cov.mean(axis=1)
        intercept_var = truth.get("log_intercept_sd", 0) ** 2
        shadow = truth["log_multiplier" if self.prices else "log_shadow_price"]
        variance, mean = error_var + intercept_var, shadow - np.log(exponents)
        contrast_means = rotation @ (mean + layout.spending_centre)
        residual = exponents @ layout.centre - (mean + layout.spending_centre).mean()
        residual += truth["log_intercept"] + slopes @ contrast_means
        least_squares = layout.input_slopes @ [*exponents, -1]
        residual_squares = np.square(layout.residual_factor @ [*exponents, -1]).sum()
        contrast_means /= np.sqrt(
            (wishart.scale + squares) / (ROWS * (n + wishart.extra_df + ROWS - 1))
        )
        precision = wishart.scale / error_var + squares / variance
        return [
            mean_response - intercept_var / variance * residual,
            *np.log(exponents / slack),
            np.log(variance * ROWS / (residual_squares + wishart.scale / n)) / 2,
            -residual / np.sqrt(variance / ROWS),
            *(slopes * precision - least_squares * squares / variance) / np.sqrt(precision),
            *([] if self.prices else contrast_means),
            *([np.log(intercept_var / error_var)] if intercept_var else []),
            log_error_sd,
        ]

    @staticmethod
    def statistics(parameters, intercepts, values):
        out = {k: np.log(v) if k.endswith("sd") else v for k, v in sorted(parameters.items())}
        logs, prices = np.hsplit(values[:, 1:], [len(parameters["exponent"])])
        mean = intercepts + logs @ parameters["exponent"]
        error = (values[:, 0] - np.exp(mean)) / parameters["error_sd"]
        out |= {"first unit": intercepts[0], "error": [error.mean(), np.log(np.mean(error**2))]}
        if "log_intercept_sd" in out:
            spread = np.mean((intercepts - parameters["log_intercept"]) ** 2)
            out["spread"] = np.log(spread) / 2 - out["log_intercept_sd"]
        if "allocation_cov" in out:
            shadow = out["log_multiplier"] + prices if prices.size else out["log_shadow_price"]
            errors = mean[:, None] + np.log(out["exponent"]) - logs - shadow
            whitened = np.linalg.solve(np.linalg.cholesky(out["allocation_cov"]), errors.T)
            out |= {
                "allocation errors": whitened.mean(axis=1),
                "their products": whitened @ whitened.T / ROWS,
            }
        return out


VARIANTS = {
    "demand only": Pricing(None, controls=1),
    "random costs": Pricing("random_costs", cost_unknown=True),
    "common shocks": Pricing("common_shocks", controls=1),
    "varying elasticity": Pricing("varying_elasticity"),
    "varying elasticity, unknown cost": Pricing("varying_elasticity", True, 1),
    "production alone": Production(FREE),
    "positive exponents": Production(POSITIVE, 3),
    "fixed effects": Production(FIXED_EFFECTS, 3),
    "random effects": Production(RANDOM_EFFECTS),
    "random effects, three inputs": Production(RANDOM_EFFECTS, 3),
    "prices": Production(FIXED_EFFECTS, prices=True),
    "prices, three inputs": Production(FIXED_EFFECTS, 3, prices=True),
    "prices, random effects": Production(RANDOM_EFFECTS, 3, prices=True),
}
SABOTAGED = {
    "pricing": Pricing("common_shocks", priors=replace(twin.PRICING, variance_shape=4.5)),
    "production": Production(FIXED_EFFECTS, priors=replace(twin.PRODUCTION, shadow_price_sd=0.5)),
    "prices": Production(FIXED_EFFECTS, 2, replace(twin.PRODUCTION, shadow_price_sd=0.5), True),
}

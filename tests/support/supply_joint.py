"""The supply models' joint distributions on tiny tables, and the sampler run from a draw."""

from dataclasses import replace

import numpy as np

from mktbayes.sampling import Record, check_settings
from mktbayes.supply._sampler.pricing_layout import PricingLayout
from mktbayes.supply._sampler.production_layout import ProductionLayout
from mktbayes.supply._sampler.sampler import SupplySampler
from support import supply_twin as twin

SWEEPS, ROWS = 6, 5
SETTINGS = check_settings(1, 0, SWEEPS, 1, 0, 1)


def run(rng, layout, point):
    """With a shape that knows nothing of the truth, and is not adapted."""
    size, modes = layout.size, np.array([-0.5, 1])[:, None]
    roots = (1 + modes[..., None] / 2) * (np.eye(size) - 0.2 * np.tri(size, k=-1))
    sampler = SupplySampler(layout, modes * np.ones(size), roots)
    state = {
        "point": np.array(point),
        "centre": np.zeros(size),
        "moments": np.zeros(1 + size + size**2),
    }
    state["root"] = 0.6 * np.eye(size) + 0.1 * np.tri(size, k=-1)
    state["streams"] = rng.integers(2**64, size=(1, 16), dtype=np.uint64)
    record, out = (
        Record(SETTINGS, sampler.n_unit_values),
        np.empty((1, sampler.n_population_values)),
    )
    assert sampler.open(state, record, 1).advance(SWEEPS, out) is None
    return layout.parameters(out[0]), record.unit_mean


class Pricing:
    def __init__(self, supply, cost_unknown=False, controls=0, priors=twin.PRICING):
        self.options, self.priors = (supply, cost_unknown, controls), priors

    def __call__(self, rng):
        supply, cost_unknown, _ = self.options
        truth, values = twin.draw_market(rng, *self.options, ROWS)
        layout = PricingLayout.of(values, np.ones(ROWS, bool), supply, cost_unknown, self.priors)
        elasticity, coef = truth["elasticity"], truth.get("coef", [])
        excess = np.log1p(np.exp(-1 - elasticity)) if layout.story == 3 else -1 - elasticity
        point = [np.log(excess) if layout.story in (1, 2) else elasticity]
        point += [truth["log_cost"] + np.log1p(1 / excess)] if cost_unknown else []
        variances = np.log([value for name, value in truth.items() if "variance" in name])
        if supply == "common_shocks":
            variances[1:] = np.logaddexp(*variances[1:]), variances[2] - variances[1]
        level = truth["intercept"] + layout.centre @ [elasticity, *coef]
        after = run(rng, layout, [*point, *variances[1:], level, *coef, variances[0]])[0]
        return self.statistics(truth, values), self.statistics(after, values)

    @staticmethod
    def statistics(parameters, values):
        out = {k: np.log(v) if "variance" in k else v for k, v in sorted(parameters.items())}
        slopes = np.append([parameters["elasticity"], 0], parameters.get("coef", []))
        error = values[:, 0] - parameters["intercept"] - values[:, 1:] @ slopes
        margin = values[:, 2] - parameters.get("log_cost", 0)
        return out | {
            "error": [error.mean(), np.log(np.mean(error**2)) - out["demand_variance"]],
            "ties": [error @ margin, margin.mean() * parameters["elasticity"]],
        }


class Production:
    def __init__(self, story, inputs=2, priors=twin.PRODUCTION):
        self.story, self.inputs, self.priors = story, inputs, priors

    def __call__(self, rng):
        truth = {k: v[0] for k, v in twin.draw_production(rng, self.story, self.inputs, 1).items()}
        own, values = twin.draw_regions(rng, truth, ROWS)
        layout = ProductionLayout.of(values, np.ones(ROWS, bool), self.story, self.priors)
        after, units = run(rng, layout, self.point(truth, layout))
        units = units if len(units) else np.full(ROWS, after["log_intercept"])
        return self.statistics(truth, own, values), self.statistics(after, units, values)

    def point(self, truth, layout):
        exponents, error, n = truth["exponent"], np.log(truth["error_sd"]), self.inputs
        level = truth["log_intercept"] + exponents @ layout.centre
        if not layout.has_supply:
            return [level, *(np.log(exponents) if self.story else exponents), error]
        slack, axes, cov = 1 - exponents.sum(), layout.rotation, truth["allocation_cov"]
        wishart, squares = layout.priors.allocation_cov, layout.squares
        slopes = np.linalg.solve(axes @ cov @ axes.T, axes @ cov.mean(axis=1))
        own, spread = (
            cov.mean() - slopes @ axes @ cov.mean(axis=1),
            truth.get("log_intercept_sd", 0) ** 2,
        )
        variance, mean = own + spread, truth["log_shadow_price"] - np.log(exponents)
        shift = axes @ (mean + layout.centre)
        residual = (exponents - 1 / n) @ layout.centre - mean.mean()
        residual += truth["log_intercept"] + slopes @ shift
        fitted = -slack * layout.regression - axes @ exponents
        precision = wishart.scale / own + squares / variance
        return [
            level - spread / variance * residual,
            *np.log(exponents / slack),
            np.log(variance * ROWS / (slack**2 * layout.residual_squares + wishart.scale / n)) / 2,
            -residual / np.sqrt(variance / ROWS),
            *(slopes * precision - fitted * squares / variance) / np.sqrt(precision),
            *shift
            / np.sqrt((wishart.scale + squares) / (ROWS * (n + wishart.extra_df + ROWS - 1))),
            *([np.log(spread / own)] if spread else []),
            error,
        ]

    @staticmethod
    def statistics(parameters, own, values):
        out = {k: np.log(v) if k.endswith("sd") else v for k, v in sorted(parameters.items())}
        mean = own + values[:, 1:] @ parameters["exponent"]
        error = (values[:, 0] - np.exp(mean)) / parameters["error_sd"]
        out |= {"first unit": own[0], "error": [error.mean(), np.log(np.mean(error**2))]}
        if "log_intercept_sd" in out:
            spread = np.mean((own - parameters["log_intercept"]) ** 2)
            out["spread"] = np.log(spread) / 2 - out["log_intercept_sd"]
        if "allocation_cov" in out:
            errors = (
                mean[:, None] + np.log(out["exponent"]) - values[:, 1:] - out["log_shadow_price"]
            )
            white = np.linalg.solve(np.linalg.cholesky(out["allocation_cov"]), errors.T)
            out |= {
                "allocation errors": white.mean(axis=1),
                "their products": white @ white.T / ROWS,
            }
        return out


VARIANTS = {
    "demand only": Pricing(None, controls=1),
    "random costs": Pricing("random_costs", cost_unknown=True),
    "common shocks": Pricing("common_shocks", controls=1),
    "varying elasticity": Pricing("varying_elasticity"),
    "varying elasticity, unknown cost": Pricing("varying_elasticity", True, 1),
    "production alone": Production(0),
    "positive exponents": Production(1, 3),
    "fixed effects": Production(2, 3),
    "random effects": Production(3),
    "random effects, three inputs": Production(3, 3),
}
SABOTAGED = {
    "pricing": Pricing("common_shocks", priors=replace(twin.PRICING, variance_shape=4.5)),
    "production": Production(2, priors=replace(twin.PRODUCTION, shadow_price_sd=0.5)),
}

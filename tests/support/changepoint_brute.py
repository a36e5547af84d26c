"""The changepoint model's plain likelihood, with dense matrices, at draws from its prior.

All is on the sampler's scale. Parameters are a dict of arrays, whose first axis is the draw.
"""

import numpy as np
from scipy import stats
from scipy.special import gammaln, log_ndtr

from mktbayes.changepoint._postestimation.marginal import Marginal
from mktbayes.changepoint._sampler.sampler import make_sampler


def row_log_densities(outcome_error, dose, index, cov):
    """The log density of each row, given all of its unit's values."""
    sd = np.sqrt(cov[..., 0, :1])
    density = stats.norm.logpdf(outcome_error, 0, sd)
    if cov.shape[-1] == 1:
        return density
    mean = index + cov[..., 0, 1:] / sd**2 * outcome_error
    conditional_sd = np.sqrt(cov[..., 1, 1:] - (cov[..., 0, 1:] / sd) ** 2)
    return density + np.where(
        dose > 0, stats.norm.logpdf(dose, mean, conditional_sd), log_ndtr(-mean / conditional_sd)
    )


def draw_weights(rng, spread, shape):
    return np.sqrt(rng.gamma(spread**-2.0, spread**2, shape))


class Brute:
    """For the model and data of a fit that has inverse Wishart priors and no latent instrument."""

    def __init__(self, fit):
        self.obs, self.coef = fit._obs, fit._coef
        self.sampler = make_sampler(fit._spec, self.obs, self.coef, fit.model.priors)
        self.marginal = Marginal(self.sampler, self.obs)

    def draw_parameters(self, rng, count):
        sampler, coef = self.sampler, self.coef

        def normals(precision):
            sd = np.where(precision > 0, precision, np.inf) ** -0.5
            return rng.normal(size=(count, *sd.shape)) * sd

        def covariances(prior):
            root = rng.normal(size=(count, int(prior.df), len(prior.scale))) / prior.scale**0.5
            return np.linalg.inv(root.mT @ root)

        errors = covariances(sampler.error_prior)
        if not sampler.endogenous:
            prior = sampler.error_prior
            variances = prior.scale / rng.chisquare(prior.df, (count, len(prior.scale)))
            errors = variances[..., None] * np.eye(len(prior.scale))
        period_spread = rng.uniform(0.001, 1, (count, int(coef.n_skews > 0)))
        return {
            "common": normals(sampler.common_prior),
            "first_stage": normals(sampler.first_stage_prior),
            "population": normals(sampler.population_prior),
            "error_cov": errors,
            "unit_cov": covariances(sampler.unit_prior),
            "unit_spread": rng.uniform(0.001, 1, (count, int(coef.robust))),
            "autocorrelation": rng.uniform(-1, 1, (count, int(coef.robust))),
            "period_spread": period_spread,
            "period_weight": draw_weights(rng, period_spread, (count, coef.n_skews)),
        }

    def points(self, parameters):
        count, parts = len(parameters["common"]), []
        for name, size in self.coef.draw_sizes.items():
            part = parameters.get(name, np.zeros((count, int(size))))
            if name.endswith("_cov"):
                part = part[:, *np.tril_indices(part.shape[-1])]
            parts.append(part.reshape(count, int(size)))
        return self.marginal.unconstrain(np.hstack(parts))

    def log_likelihoods(self, rng, parameters, count):
        """unit x draw, in the data's units, given draws of the units' variables from the prior."""
        units = range(len(self.obs.units))
        return np.array([self._of_unit(rng, parameters, count, unit) for unit in units])

    def _of_unit(self, rng, at, count, unit):
        obs, coef, rows = self.obs, self.coef, self.obs.unit == unit
        design, random, first_skew = (
            coef.design(obs)[rows],
            coef.n_random,
            coef.n_terms - coef.n_skews,
        )
        dose, root = design[:, -2], np.linalg.cholesky(at["unit_cov"])
        values = self.sampler.moderators[unit] @ at["population"]
        values = values + (root @ rng.normal(size=(count, root.shape[-1], 1)))[..., 0]
        delays = np.ceil(values[:, coef.n_linear : coef.n_varying].clip(0))
        if self.sampler.delays:
            delays = np.tile(self.sampler.delays, (count, 1))
        stage = (obs.age[rows, None] >= delays.cumsum(axis=1)[:, None]).sum(axis=2)
        common, skew = np.split(at["common"], [first_skew - random], axis=1)
        error = design[:, -1] - common @ design[:, random:first_skew].T
        error = error - values[:, :random] @ design[:, :random].T
        error -= np.take_along_axis(values, random + stage, axis=1) * dose
        index = at["first_stage"] @ design[:, coef.n_terms : -2].T
        index = index + (values[:, [coef.n_varying]] if coef.dose_levels else 0)

        log_jacobian = -len(dose) * np.log(coef.outcome.spread)
        log_jacobian -= bool(obs.instruments) * (dose > 0).sum() * np.log(coef.dose_spread)
        if coef.robust:
            lags = np.abs(np.subtract.outer(obs.period[rows], obs.period[rows]))
            ar, spread = at["autocorrelation"][..., None], at["unit_spread"]
            whitening = np.linalg.inv(np.linalg.cholesky(ar**lags / (1 - ar**2)))
            weight = draw_weights(rng, spread, (count, 1))
            mean_sd = np.exp(gammaln(spread**-2 - 0.5) - gammaln(spread**-2)) / spread
            scale = weight * (at["period_weight"][:, obs.error_period[rows]] if coef.n_skews else 1)
            error = scale * (whitening @ error[..., None])[..., 0]
            if coef.n_skews:
                error[:, 1:] -= skew[:, obs.error_period[rows][1:]] * (1 - mean_sd * weight)
            log_jacobian = log_jacobian + np.log(scale * whitening.diagonal(0, 1, 2)).sum(axis=1)
        return row_log_densities(error, dose, index, at["error_cov"]).sum(axis=1) + log_jacobian

"""Draws from the prior, in the order in which _core/models/tobit/sweep.pyx reports a draw."""

import numpy as np
from scipy.linalg import solve_triangular

from mktbayes._utils.types import Floats
from mktbayes.sampling import draw_covariances, draw_deviations, pack_lower
from mktbayes.tobit._sampler.layout import Layout
from mktbayes.tobit._sampler.sampler import TobitSampler


def draw_prior(
    sampler: TobitSampler, count: int, rng: np.random.Generator, with_units: bool
) -> tuple[Floats, Floats | None]:
    """The population's draws and, if asked for, the units'."""
    noise = rng.normal(size=(len(sampler.prior_mean), count))
    upper = np.linalg.cholesky(sampler.prior_precision).T
    population = sampler.prior_mean + solve_triangular(upper, noise).T
    covariances = [
        draw_covariances(rng, prior, count)
        for prior in (sampler.error_prior, sampler.intercept_prior, sampler.slope_prior)
    ]
    draws = np.hstack([population, *map(pack_lower, covariances)])
    return draws, _draw_units(sampler, rng, population, *covariances) if with_units else None


def _draw_units(
    sampler: TobitSampler,
    rng: np.random.Generator,
    population: Floats,
    errors: Floats,
    intercept_cov: Floats,
    slope_cov: Floats,
) -> Floats:
    coef, layout, count = sampler.coefficients, sampler.layout, len(population)
    if not coef.n_random:
        return np.empty((count, 0))
    assert isinstance(layout, Layout)
    present = layout.unit_at >= 0
    traits = layout.moderators.swapaxes(1, 2)[present][np.argsort(layout.unit_at[present])]
    by_trait = np.hstack([population[:, : coef.n_random], population[:, len(coef.names) :]])
    values = traits @ by_trait.reshape(count, -1, coef.n_random)
    values[..., : coef.n_intercepts] += draw_deviations(rng, intercept_cov, len(traits))
    values[..., coef.n_intercepts :] += draw_deviations(rng, slope_cov, len(traits))
    variances = errors[:, sampler.scale_of, sampler.scale_of]
    values /= np.sqrt(np.where(sampler.scale_of >= 0, variances, 1))[:, None]
    return np.asarray(values.reshape(count, -1))

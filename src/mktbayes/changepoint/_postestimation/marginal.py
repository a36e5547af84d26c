"""The posterior density of the population's parameters, with the units' own integrated out.

Estimators of the evidence need it as a function of unconstrained parameters. A *point* is one
vector of those. A *cell* is one choice of a delay for each changepoint.
_core/models/changepoint/marginal.pyx integrates each unit's likelihood.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import log_expit, logit, logsumexp

from mktbayes import _core
from mktbayes._utils.threads import map_threads, slices
from mktbayes._utils.types import Floats, Ints
from mktbayes.changepoint._data.observations import Observations
from mktbayes.changepoint._sampler.sampler import ChangepointSampler
from mktbayes.results import unpack_lower
from mktbayes.sampling import CovariancePrior, covariance_cholesky, unconstrain_covariance

LOG_TWO_PI = math.log(2 * math.pi)
MOST_CELLS = 200_000  # for one unit
ROWS_PER_CALL = 40_000  # points times rows, in one call of the kernel
SAMPLES = 4  # the fewest importance samples for a unit
NOISE = 0.03  # the variance that simulation should add to the total log likelihood


class Rows(NamedTuple):
    """The data as the kernel reads them."""

    first_row: Ints  # of each unit, and then the number of rows
    terms: Floats  # row x random term
    dose: Floats
    age: Ints
    stages: int
    times: int
    delays: Ints  # read only if `times` is zero
    most_cells: int


class Parameters(NamedTuple):
    """On the sampler's scale. The first axis of each is the point."""

    common: Floats
    first_stage: Floats
    population: Floats
    log_odds: Floats  # of each high latent class
    error_cholesky: Floats
    unit_cholesky: Floats
    log_prior: Floats


class Marginal:
    """It works on the sampler's scale, but its likelihoods are densities of the user's data."""

    def __init__(self, sampler: ChangepointSampler, obs: Observations) -> None:
        self.sampler, self.coef = sampler, (coef := sampler.coefficients)
        self.design, stages = coef.design(obs), coef.changepoints + 1
        age = np.where(obs.dose > 0, obs.age, 0).astype(np.int64)
        ages = int(age.max()) + 1
        cells = math.comb(ages + coef.times, coef.times)
        if cells > MOST_CELLS:
            raise ValueError(
                f"{coef.times} changepoints within {ages} periods make {cells:,} sets of "
                f"delays to sum over, and at most {MOST_CELLS:,} can be. Use longer periods."
            )
        self.rows = Rows(
            np.searchsorted(obs.unit, np.arange(len(obs.units) + 1)),
            np.ascontiguousarray(self.design[:, : coef.n_random]),
            np.ascontiguousarray(self.design[:, -2]),
            age,
            stages,
            coef.times,
            np.array([min(delay, ages) for delay in sampler.delays or [0] * coef.times], np.int64),
            cells,
        )
        unit_ages = np.maximum.reduceat(age + (obs.dose > 0), self.rows.first_row[:-1])
        self.cells = sum(math.comb(own + coef.times, coef.times) for own in unit_ages.tolist())
        # Masks of the population: the coefficients not fixed at zero, and the classes' gaps.
        self.is_free = sampler.population_prior > 0
        self.is_gap = np.zeros_like(self.is_free)
        self.is_gap[len(coef.moderator_names) :] = self.is_free[len(coef.moderator_names) :]
        random, times = np.arange(coef.n_random), np.arange(coef.n_linear, coef.n_varying)
        # The order in which the kernel takes a unit's values.
        self.order = np.concatenate([coef.n_random + np.arange(stages), random, times[::-1]])

    def unconstrain(self, draws: Floats) -> Floats:
        """The kernel's draws as points, along the last axis."""
        coef = self.coef
        common, first_stage, population, share, errors, units, _ = coef.split(draws).values()
        population = population[..., self.is_free.ravel()]
        gaps = self.is_gap[self.is_free]
        population[..., gaps] = np.log(population[..., gaps])
        errors = unconstrain_covariance(unpack_lower(errors, len(coef.error_factor)))
        errors = errors if self.sampler.endogenous else errors[..., ::2]
        units = unconstrain_covariance(unpack_lower(units, coef.population_shape[1]))
        return np.concatenate([common, first_stage, population, logit(share), errors, units], -1)

    def constrain(self, points: Floats) -> Parameters:
        """The parameters at each point, and the log prior with its Jacobian."""
        sampler, coef = self.sampler, self.coef
        priors = sampler.common_prior, sampler.first_stage_prior
        sizes = [*map(len, priors), self.is_free.sum(), len(coef.latent)]
        sizes.append(len(coef.error_factor) + sampler.endogenous)
        common, first_stage, chosen, odds, errors, units = np.split(
            points, np.cumsum(sizes), axis=1
        )
        population = np.zeros((len(points), *self.is_free.shape))
        population[:, self.is_free] = chosen
        # A gap is half-normal, which doubles its density, and its log adds a Jacobian.
        log_prior = (population[:, self.is_gap] + math.log(2)).sum(axis=1)
        population[:, self.is_gap] = np.exp(population[:, self.is_gap])
        normals = np.hstack([common, first_stage, population[:, self.is_free]])
        precision = np.concatenate([*priors, sampler.population_prior[self.is_free]])
        log_prior += (np.log(precision) - LOG_TWO_PI - precision * normals**2).sum(axis=1) / 2
        log_prior += (log_expit(odds) + log_expit(-odds)).sum(axis=1)
        unit_cholesky, unit_log_prior = covariance_cholesky(units, sampler.unit_prior)
        error_cholesky, error_log_prior = self._constrain_errors(errors, sampler.error_prior)
        log_prior += unit_log_prior + error_log_prior
        return Parameters(
            common, first_stage, population, odds, error_cholesky, unit_cholesky, log_prior
        )

    def _constrain_errors(self, points: Floats, prior: CovariancePrior) -> tuple[Floats, Floats]:
        """The errors' Cholesky factor and log prior. Independent errors have a prior each."""
        if self.sampler.endogenous:
            return covariance_cholesky(points, prior)
        priors = [
            prior._replace(rate=prior.rate[[j]], scale=prior.scale[[j]])
            for j in range(len(points.T))
        ]
        density = sum(covariance_cholesky(points[:, [j]], one)[1] for j, one in enumerate(priors))
        return np.exp(points)[..., None] * np.eye(len(priors)), np.asarray(density)

    def log_likelihoods(
        self, points: Floats, rng: np.random.Generator, cores: int, samples: int = SAMPLES
    ) -> Floats:
        """point x unit: the log of a likelihood that is exact or an unbiased estimate."""
        return self._in_blocks(lambda at, by_unit: by_unit, points, rng, cores, samples)

    def log_density(self, points: Floats, rng: np.random.Generator, cores: int) -> Floats:
        """The log of prior times likelihood, at each point."""
        found = self._in_blocks(
            lambda at, by_unit: at.log_prior + by_unit.sum(axis=1), points, rng, cores, SAMPLES
        )
        return np.where(np.isnan(found), -np.inf, found)

    def _in_blocks(
        self,
        keep: Callable[[Parameters, Floats], Floats],
        points: Floats,
        rng: np.random.Generator,
        cores: int,
        samples: int,
    ) -> Floats:
        """Each block of points has its own stream, so the cores cannot change the result."""
        parts = slices(len(points), ROWS_PER_CALL // len(self.design))
        streams = rng.integers(2**64, size=(len(parts), _core.STREAM_WORDS), dtype=np.uint64)

        def work(number: int) -> Floats:
            with np.errstate(all="ignore"):
                at = self.constrain(points[parts[number]])
                found = self._likelihoods(at, samples, streams[number])
                return keep(at, np.where(found < np.inf, found, -np.inf))

        return np.concatenate(map_threads(work, range(len(parts)), cores))

    def _likelihoods(self, at: Parameters, samples: int, stream: Ints) -> Floats:
        """point x unit: log likelihoods."""
        coef, varying = self.coef, self.coef.n_varying
        residual, offset, errors, constants = self._row_terms(at)
        inverse = np.linalg.inv(at.unit_cholesky)
        precision = inverse.swapaxes(1, 2) @ inverse
        ordered = np.ascontiguousarray(precision[:, self.order[:, None], self.order])
        # Sum over the latent classes. Given them, the moderators' errors are known, and the unit's
        # other values are normal conditionally on those errors.
        lower = at.unit_cholesky[:, varying:]
        latent_cholesky = np.linalg.cholesky(lower @ lower.swapaxes(1, 2))
        whitening = np.linalg.inv(latent_cholesky)
        loadings = whitening @ lower @ at.unit_cholesky[:, :varying].swapaxes(1, 2)
        observed, classes = self.sampler.moderators[:, coef.latent], []
        sds = np.diagonal(latent_cholesky, axis1=1, axis2=2) * coef.moderators.spread[coef.latent]
        constants -= (np.log(sds) + LOG_TWO_PI / 2).sum(axis=1, keepdims=True)
        variance = NOISE / len(observed)
        for signs in itertools.product((-1, 1), repeat=len(coef.latent)):
            halves = np.broadcast_to(np.array(signs) / 2, observed.shape)
            means = np.hstack([self.sampler.moderators, halves]) @ at.population
            whitened = (observed - means[..., varying:]) @ whitening.swapaxes(1, 2)
            means = np.ascontiguousarray(
                (means[..., :varying] + whitened @ loadings)[..., self.order]
            )
            out = np.empty(constants.shape)
            _core.changepoint_marginal.fill_unit_likelihoods(
                self.rows, residual, offset, errors, means, ordered, stream, samples, variance, out
            )
            log_prob = log_expit(at.log_odds * signs).sum(axis=1, keepdims=True)
            classes.append(out + log_prob - np.square(whitened).sum(axis=2) / 2)
        return np.asarray(logsumexp(classes, axis=0) + constants)

    def _row_terms(self, at: Parameters) -> tuple[Floats, Floats, Floats, Floats]:
        """The kernel's residuals, offsets and errors, and by unit the log densities it omits."""
        coef, design, dosed = self.coef, self.design, self.rows.dose > 0
        residual = design[:, -1] - at.common @ design[:, coef.n_random : len(coef.order)].T
        sd = given_dose = at.error_cholesky[:, 0, :1]
        offset, slope, constants = np.full(residual.shape, np.inf), 0 * sd, np.zeros(residual.shape)
        if coef.instrument_names:
            cross, conditional_sd = at.error_cholesky[:, 1, :1], at.error_cholesky[:, 1, 1:]
            dose_sd, index = (
                np.hypot(cross, conditional_sd),
                at.first_stage @ design[:, len(coef.order) : -2].T,
            )
            whitened, slope = (self.rows.dose - index) / dose_sd, cross / (sd * conditional_sd)
            offset, given_dose = (
                -index / conditional_sd - slope * residual,
                sd * conditional_sd / dose_sd,
            )
            residual = residual - dosed * whitened * sd * cross / dose_sd
            constants -= dosed * (
                (whitened**2 + LOG_TWO_PI) / 2 + np.log(dose_sd * coef.dose_spread)
            )
        constants -= np.log(np.where(dosed, given_dose, sd) * coef.outcome.spread) + LOG_TWO_PI / 2
        by_unit = np.add.reduceat(constants, self.rows.first_row[:-1], axis=1)
        errors = np.hstack([sd**-2, given_dose**-2, slope])
        return np.ascontiguousarray(residual), np.ascontiguousarray(offset), errors, by_unit

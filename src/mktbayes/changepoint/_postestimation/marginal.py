"""The population's parameters in free coordinates: their prior, and each unit's likelihood."""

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
MOST_CELLS, VALUES_A_CALL = 200_000, 40_000
SAMPLES = 4  # the fewest for a unit
NOISE = 0.03  # the variance that simulation should add to the whole log likelihood


class Rows(NamedTuple):
    """As _core/models/changepoint/marginal.pyx reads them."""

    first_row: Ints
    terms: Floats
    dose: Floats
    age: Ints
    stages: int
    times: int
    delays: Ints
    most_cells: int


class Parameters(NamedTuple):
    """The first axis is the point."""

    common: Floats
    first_stage: Floats
    population: Floats
    log_odds: Floats  # of each high latent class
    error_root: Floats
    unit_root: Floats
    log_prior: Floats


class Marginal:
    """It works in the sampler's units, but its likelihoods are densities of the user's data."""

    def __init__(self, sampler: ChangepointSampler, seen: Observations) -> None:
        self.sampler, self.coef = sampler, (coef := sampler.coefficients)
        self.design, stages = coef.design(seen), coef.changepoints + 1
        age = np.where(seen.dose > 0, seen.age, 0).astype(np.int64)
        ages = int(age.max()) + 1
        cells = math.comb(ages + coef.times, coef.times)
        if cells > MOST_CELLS:
            raise ValueError(
                f"{coef.times} changepoints within {ages} periods make {cells:,} sets of "
                f"delays to sum over, and at most {MOST_CELLS:,} can be. Use longer periods."
            )
        self.rows = Rows(
            np.searchsorted(seen.unit, np.arange(len(seen.units) + 1)),
            np.ascontiguousarray(self.design[:, : coef.n_random]),
            np.ascontiguousarray(self.design[:, -2]),
            age,
            stages,
            coef.times,
            np.array([min(delay, ages) for delay in sampler.delays or [0] * coef.times], np.int64),
            cells,
        )
        own_ages = np.maximum.reduceat(age + (seen.dose > 0), self.rows.first_row[:-1])
        self.cells = sum(math.comb(own + coef.times, coef.times) for own in own_ages.tolist())
        self.is_free = sampler.population_prior > 0
        self.is_gap = np.zeros_like(self.is_free)
        self.is_gap[len(coef.moderator_names) :] = self.is_free[len(coef.moderator_names) :]
        random, times = np.arange(coef.n_random), np.arange(coef.n_linear, coef.n_varying)
        self.order = np.concatenate([coef.n_random + np.arange(stages), random, times[::-1]])

    def free(self, draws: Floats) -> Floats:
        """From the kernel's draws, along the last axis."""
        coef = self.coef
        common, first_stage, population, share, errors, units, _ = coef.split(draws).values()
        population = population[..., self.is_free.ravel()]
        gaps = self.is_gap[self.is_free]
        population[..., gaps] = np.log(population[..., gaps])
        errors = unconstrain_covariance(unpack_lower(errors, len(coef.error_factor)))
        errors = errors if self.sampler.endogenous else errors[..., ::2]
        units = unconstrain_covariance(unpack_lower(units, coef.population_shape[1]))
        return np.concatenate([common, first_stage, population, logit(share), errors, units], -1)

    def read(self, points: Floats) -> Parameters:
        sampler, coef = self.sampler, self.coef
        priors = sampler.common_prior, sampler.first_stage_prior
        sizes = [*map(len, priors), self.is_free.sum(), len(coef.latent)]
        sizes.append(len(coef.error_factor) + sampler.endogenous)
        common, first_stage, chosen, odds, errors, units = np.split(
            points, np.cumsum(sizes), axis=1
        )
        population = np.zeros((len(points), *self.is_free.shape))
        population[:, self.is_free] = chosen
        log_prior = (population[:, self.is_gap] + math.log(2)).sum(axis=1)
        population[:, self.is_gap] = np.exp(population[:, self.is_gap])
        normals = np.hstack([common, first_stage, population[:, self.is_free]])
        precision = np.concatenate([*priors, sampler.population_prior[self.is_free]])
        log_prior += (np.log(precision) - LOG_TWO_PI - precision * normals**2).sum(axis=1) / 2
        log_prior += (log_expit(odds) + log_expit(-odds)).sum(axis=1)
        unit_root, of_units = covariance_cholesky(units, sampler.unit_prior)
        error_root, of_errors = self._errors(errors, sampler.error_prior)
        log_prior += of_units + of_errors
        return Parameters(common, first_stage, population, odds, error_root, unit_root, log_prior)

    def _errors(self, free: Floats, prior: CovariancePrior) -> tuple[Floats, Floats]:
        if self.sampler.endogenous:
            return covariance_cholesky(free, prior)
        apart = [
            prior._replace(rate=prior.rate[[j]], scale=prior.scale[[j]]) for j in range(len(free.T))
        ]
        density = sum(covariance_cholesky(free[:, [j]], own)[1] for j, own in enumerate(apart))
        return np.exp(free)[..., None] * np.eye(len(apart)), np.asarray(density)

    def log_likelihoods(
        self, points: Floats, rng: np.random.Generator, cores: int, samples: int = SAMPLES
    ) -> Floats:
        """point x unit. Each likelihood is exact, or unbiased."""
        return self._in_blocks(lambda at, by_unit: by_unit, points, rng, cores, samples)

    def log_density(self, points: Floats, rng: np.random.Generator, cores: int) -> Floats:
        """Of prior times likelihood."""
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
        parts = slices(len(points), VALUES_A_CALL // len(self.design))
        streams = rng.integers(2**64, size=(len(parts), _core.STREAM_WORDS), dtype=np.uint64)

        def work(number: int) -> Floats:
            with np.errstate(all="ignore"):
                at = self.read(points[parts[number]])
                found = self._likelihoods(at, samples, streams[number])
                return keep(at, np.where(found < np.inf, found, -np.inf))

        return np.concatenate(map_threads(work, range(len(parts)), cores))

    def _likelihoods(self, at: Parameters, samples: int, stream: Ints) -> Floats:
        coef, varying = self.coef, self.coef.n_varying
        residual, offset, errors, constants = self._rows(at)
        inverse = np.linalg.inv(at.unit_root)
        precision = inverse.swapaxes(1, 2) @ inverse
        ordered = np.ascontiguousarray(precision[:, self.order[:, None], self.order])
        # A moderator with a latent instrument tells of its class and of the unit's own values.
        lower = at.unit_root[:, varying:]
        latent_root = np.linalg.cholesky(lower @ lower.swapaxes(1, 2))
        whitening = np.linalg.inv(latent_root)
        loadings = whitening @ lower @ at.unit_root[:, :varying].swapaxes(1, 2)
        observed, classes = self.sampler.moderators[:, coef.latent], []
        sds = np.diagonal(latent_root, axis1=1, axis2=2) * coef.moderators.spread[coef.latent]
        constants -= (np.log(sds) + LOG_TWO_PI / 2).sum(axis=1, keepdims=True)
        variance = NOISE / len(observed)
        for signs in itertools.product((-1, 1), repeat=len(coef.latent)):
            halves = np.broadcast_to(np.array(signs) / 2, observed.shape)
            means = np.hstack([self.sampler.moderators, halves]) @ at.population
            white = (observed - means[..., varying:]) @ whitening.swapaxes(1, 2)
            means = np.ascontiguousarray((means[..., :varying] + white @ loadings)[..., self.order])
            out = np.empty(constants.shape)
            _core.changepoint_marginal.fill_unit_likelihoods(
                self.rows, residual, offset, errors, means, ordered, stream, samples, variance, out
            )
            chance = log_expit(at.log_odds * signs).sum(axis=1, keepdims=True)
            classes.append(out + chance - np.square(white).sum(axis=2) / 2)
        return np.asarray(logsumexp(classes, axis=0) + constants)

    def _rows(self, at: Parameters) -> tuple[Floats, Floats, Floats, Floats]:
        """The kernel's residuals, offsets and errors, and by unit the densities that it omits."""
        coef, design, dosed = self.coef, self.design, self.rows.dose > 0
        residual = design[:, -1] - at.common @ design[:, coef.n_random : len(coef.order)].T
        sd = given_dose = at.error_root[:, 0, :1]
        offset, lean, constants = np.full(residual.shape, np.inf), 0 * sd, np.zeros(residual.shape)
        if coef.instrument_names:
            shared, own = at.error_root[:, 1, :1], at.error_root[:, 1, 1:]
            dose_sd, index = (
                np.hypot(shared, own),
                at.first_stage @ design[:, len(coef.order) : -2].T,
            )
            white, lean = (self.rows.dose - index) / dose_sd, shared / (sd * own)
            offset, given_dose = -index / own - lean * residual, sd * own / dose_sd
            residual = residual - dosed * white * sd * shared / dose_sd
            constants -= dosed * ((white**2 + LOG_TWO_PI) / 2 + np.log(dose_sd * coef.dose_spread))
        constants -= np.log(np.where(dosed, given_dose, sd) * coef.outcome.spread) + LOG_TWO_PI / 2
        by_unit = np.add.reduceat(constants, self.rows.first_row[:-1], axis=1)
        errors = np.hstack([sd**-2, given_dose**-2, lean])
        return np.ascontiguousarray(residual), np.ascontiguousarray(offset), errors, by_unit

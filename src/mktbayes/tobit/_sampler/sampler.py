"""The Tobit as the chain engine sees it: priors as arrays, first states, and the kernel."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import ndtri

from mktbayes import _core
from mktbayes._utils.types import Floats, Ints
from mktbayes.priors import LKJ, HalfT, InverseWishart
from mktbayes.results import triangle
from mktbayes.sampling import (
    CovariancePrior,
    Kernel,
    Record,
    State,
    covariance_prior,
    start_covariance,
)
from mktbayes.tobit._data.observations import Observations
from mktbayes.tobit._priors import Priors
from mktbayes.tobit._sampler.coefficients import Coefficients
from mktbayes.tobit._sampler.layout import Layout, lay_out
from mktbayes.tobit._sampler.sweep_plan import Effort, choose_effort


@dataclass(frozen=True)
class TobitSampler:
    layout: Layout
    coefficients: Coefficients
    units: pd.Index
    visit_rate: Floats
    prior_precision: Floats
    error_prior: CovariancePrior
    intercept_prior: CovariancePrior
    slope_prior: CovariancePrior
    scale_of: Ints
    effort: Effort

    @property
    def n_streams(self) -> int:
        return len(self.layout.first_bundle)

    @property
    def n_population_values(self) -> int:
        sizes = [len(p.rate) for p in (self.error_prior, self.intercept_prior, self.slope_prior)]
        return self.coefficients.n_population + sum(triangle(size) for size in sizes)

    @property
    def n_unit_values(self) -> int:
        return len(self.units) * self.coefficients.n_random

    def start(self, rng: np.random.Generator) -> State:
        coef = self.coefficients
        intercepts, held = coef.n_intercepts, len(self.intercept_prior.rate)
        # What one standard deviation of the response, for one of the term, is in the sampler.
        size = np.where(coef.outcome, coef.response.spread, 1) / coef.to_user.spread
        size /= coef.terms.spread
        slopes = max(1, len(size) - intercepts)
        index = size * rng.normal(0, np.where(coef.store >= 0, 0.5, 0.5 / np.sqrt(slopes)))
        index[: len(self.visit_rate)] += ndtri(self.visit_rate)
        index[len(self.visit_rate) : intercepts] += coef.response.centre * (not coef.scaled)
        population = np.zeros(coef.n_population)
        population[: len(index)] = coef.at_centre(-coef.terms.centre) @ index
        # A slope on a term far from zero moves the level too, so it must start with less spread.
        size *= coef.terms.spread / np.hypot(*coef.terms)
        return {
            "utility": np.zeros_like(self.layout.side),
            "population": population,
            "deviation": np.zeros((len(self.layout.unit_at), coef.n_random, _core.LANES)),
            **start_covariance(rng, "errors", self.error_prior, size[:intercepts]),
            **start_covariance(rng, "intercepts", self.intercept_prior, 0.5 * size[:held]),
            **start_covariance(rng, "slopes", self.slope_prior, 0.2 * size[held : coef.n_random]),
        }

    def open(self, state: State, record: Record, threads: int) -> Kernel:
        return _core.tobit.Kernel(self, state, record, threads)

    def name_unit(self, unit: int) -> str:
        return f"{self.units.name}={self.units[unit]}"


def make_sampler(
    seen: Observations, coefficients: Coefficients, priors: Priors, rescale: bool
) -> TobitSampler:
    stores, random = len(seen.stores), coefficients.n_random
    intercepts = min(coefficients.n_intercepts, random)
    error_cov = priors.error_cov or (LKJ(barrier=0.05) if seen.outcome else HalfT())
    errors = covariance_prior(error_cov, coefficients.n_intercepts)
    # Under "rescale" one scale is still not identified. Left free, as the paper leaves it, it grows
    # until the slopes' prior binds, and shrinks them. So only the paper's kind of prior frees it.
    held = int(not isinstance(error_cov, InverseWishart)) if rescale else stores
    errors.rate[:held] = 0
    scale_of = np.where(rescale & ~coefficients.outcome, np.maximum(coefficients.store, 0), -1)
    layout = lay_out(seen, coefficients)
    return TobitSampler(
        layout=layout,
        coefficients=coefficients,
        units=seen.units,
        visit_rate=(np.bincount(seen.store, seen.visit) + 0.5) / (np.bincount(seen.store) + 1),
        prior_precision=_prior_precision(coefficients, priors),
        error_prior=errors,
        intercept_prior=covariance_prior(priors.intercept_cov, intercepts),
        slope_prior=covariance_prior(priors.coef_cov, random - intercepts),
        scale_of=scale_of[:random].astype(np.int32),
        effort=choose_effort(layout, len(coefficients.names), held),
    )


def _prior_precision(coefficients: Coefficients, priors: Priors) -> Floats:
    """Independent normal priors, with the intercepts taken at the terms' means if scaled."""
    centred = coefficients.at_centre(coefficients.applied(coefficients.terms).centre)
    means = (
        centred / np.where(coefficients.store >= 0, priors.intercept_sd, priors.coef_sd)[:, None]
    )
    shifts = centred[: coefficients.n_random, : coefficients.n_random] / priors.coef_sd
    blocks = [means.T @ means] + [shifts.T @ shifts] * len(coefficients.moderator_names)
    return np.ascontiguousarray(block_diag(*blocks))

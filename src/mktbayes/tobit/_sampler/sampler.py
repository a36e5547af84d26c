"""The Tobit's `Sampler`: its priors as arrays, its starting values, and its compiled kernel."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import ndtri

from mktbayes import _core
from mktbayes._utils.types import Floats, Ints
from mktbayes.priors import LKJ, HalfT, InverseWishart
from mktbayes.results import triangle
from mktbayes.sampling import (
    MAX_PADDING,
    CovariancePrior,
    InLanes,
    Kernel,
    Record,
    Sampler,
    State,
    WideSampler,
    covariance_prior,
    pays_to_widen,
    place_terms,
    start_covariance,
)
from mktbayes.tobit._data.observations import Observations
from mktbayes.tobit._priors import Priors
from mktbayes.tobit._sampler.coefficients import Coefficients
from mktbayes.tobit._sampler.layout import Arrangement, Layout, arrange, lay_out, list_occasions
from mktbayes.tobit._sampler.move import NO_MOVE, Move, plan_move
from mktbayes.tobit._sampler.sweep_plan import SweepPlan, plan_sweep
from mktbayes.tobit._sampler.term_means import TermMeans, find_term_means

MIN_WIDE_OCCASIONS = 1000  # with fewer, little of a sweep is in lanes


@dataclass(frozen=True)
class TobitSampler:
    """All that a chain needs. The algorithm is `sweep` in _core/models/tobit/sweep.pyx."""

    spare_lanes_matter: ClassVar[bool] = False

    layout: Arrangement  # a whole `Layout`, unless this only gives a `WideSampler` its state
    coefficients: Coefficients
    units: pd.Index
    visit_rate: Floats  # by store, kept away from 0 and 1
    term_means: TermMeans
    move: Move
    prior_mean: Floats  # of the population's coefficients, as is the next
    prior_precision: Floats
    error_prior: CovariancePrior
    intercept_prior: CovariancePrior
    slope_prior: CovariancePrior
    scale_of: Ints  # by random coefficient: the equation whose error sd divides it, or -1
    plan: SweepPlan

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
        """Random starting values, dispersed around each store's visit rate and the mean outcome."""
        coef, (steps, lanes) = self.coefficients, self.layout.occasion_at.shape
        intercepts, random_intercepts = coef.n_intercepts, len(self.intercept_prior.rate)
        # In the sampler's units, the coefficient with which one sd of the term moves the response
        # by one sd.
        scale = np.where(coef.outcome, coef.response.spread, 1) / coef.user_scaling.spread
        scale /= coef.terms.spread
        slopes = max(1, len(scale) - intercepts)
        # These have their intercepts at the terms' means.
        centred = scale * rng.normal(0, np.where(coef.store >= 0, 0.5, 0.5 / np.sqrt(slopes)))
        centred[: len(self.visit_rate)] += ndtri(self.visit_rate)
        centred[len(self.visit_rate) : intercepts] += coef.response.centre * (not coef.scaled)
        population = np.zeros(coef.n_population)
        population[: len(centred)] = coef.intercepts_at(-coef.terms.centre) @ centred
        # A slope on a term far from zero moves the level too, so its variance across units must
        # start smaller.
        scale *= coef.terms.spread / np.hypot(*coef.terms)
        return {
            "utility": np.zeros((steps, len(self.visit_rate), lanes)),
            "population": population,
            "tuning": np.zeros(2),
            "mass": np.zeros((self.move.size, self.move.size)),
            "mean_gradient": np.zeros(self.move.size),
            "deviation": np.zeros((len(self.layout.unit_at), coef.n_random, lanes)),
            **start_covariance(rng, "errors", self.error_prior, scale[:intercepts]),
            **start_covariance(
                rng, "intercepts", self.intercept_prior, 0.5 * scale[:random_intercepts]
            ),
            **start_covariance(
                rng, "slopes", self.slope_prior, 0.2 * scale[random_intercepts : coef.n_random]
            ),
        }

    def open(self, state: State, record: Record, threads: int) -> Kernel:
        build = _core.build_for("tobit", self.layout.unit_at.shape[1])
        kernel: Kernel = build.Kernel(self, state, record, threads)
        return kernel

    @property
    def state_in_lanes(self) -> dict[str, InLanes]:
        owners = {"utility": self.layout.occasion_at, "deviation": self.layout.unit_at}
        return {name: InLanes(name, owner[:, None]) for name, owner in owners.items()}

    def name_unit(self, unit: int) -> str:
        return f"{self.units.name}={self.units[unit]}"


def make_sampler(
    data: Observations,
    coefficients: Coefficients,
    priors: Priors,
    rescale: bool,
    layout: Layout | None = None,
) -> TobitSampler:
    """Turns the priors into arrays. `rescale` is the identification. The default is four lanes."""
    if layout is None:
        occasions = list_occasions(data)
        places = arrange(data, coefficients, occasions, _core.LANES)
        layout = lay_out(data, coefficients, occasions, places)
    stores, random = len(data.stores), coefficients.n_random
    intercepts = min(coefficients.n_intercepts, random)
    error_cov = priors.error_cov or (LKJ(barrier=0.05) if data.outcome else HalfT())
    errors = covariance_prior(error_cov, coefficients.n_intercepts)
    # "unit_diagonal" fixes the variance of every selection error at one. Under "rescale" one scale
    # is still not identified. If it is left free, as in the paper, it grows until the slopes' prior
    # binds, which shrinks them. So the first variance is fixed, except under the paper's prior.
    n_fixed = int(not isinstance(error_cov, InverseWishart)) if rescale else stores
    errors.rate[:n_fixed] = 0  # marks a variance as fixed (_core/mcmc/covariance.pxd)
    # "rescale" divides a selection intercept by its store's error sd, and a slope by the first's.
    scale_of = np.where(rescale & ~coefficients.outcome, np.maximum(coefficients.store, 0), -1)
    if not n_fixed:
        _refuse_selection_terms(priors)
    prior_mean, prior_precision = _population_prior(coefficients, priors)
    term_means = find_term_means(data, coefficients)
    plan = plan_sweep(layout, n_fixed, random, len(term_means.ridges))
    move = plan_move(coefficients, stores, len(data.units), n_fixed)
    return TobitSampler(
        layout=layout,
        coefficients=coefficients,
        units=data.units,
        visit_rate=(np.bincount(data.store, data.visit) + 0.5) / (np.bincount(data.store) + 1),
        term_means=term_means,
        move=move if plan.sweeps_per_move else NO_MOVE,
        prior_mean=prior_mean,
        prior_precision=prior_precision,
        error_prior=errors,
        intercept_prior=covariance_prior(priors.intercept_cov, intercepts),
        slope_prior=covariance_prior(priors.coef_cov, random - intercepts),
        scale_of=scale_of[:random].astype(np.int32),
        plan=plan,
    )


def make_quickest_sampler(
    data: Observations, coefficients: Coefficients, priors: Priors, rescale: bool, on_workers: bool
) -> Sampler:
    """In eight lanes if that pays. The data are then laid out in four too, but only for workers."""
    occasions = list_occasions(data)
    places = arrange(data, coefficients, occasions, _core.LANES)
    wide = None
    # The second order of the occasions, by pattern, must fill the lanes too.
    if len(occasions.pattern) >= MIN_WIDE_OCCASIONS and pays_to_widen(
        np.bincount(occasions.pattern)
    ):
        wide = arrange(data, coefficients, occasions, _core.MOST_LANES)
    if (
        not wide
        or wide.occasion_at.size > MAX_PADDING * places.occasion_at.size
        or len(wide.first_bundle) > len(places.first_bundle)
    ):
        layout = lay_out(data, coefficients, occasions, places)
        return make_sampler(data, coefficients, priors, rescale, layout)
    layout = lay_out(data, coefficients, occasions, wide)
    sampler = make_sampler(data, coefficients, priors, rescale, layout)
    places = lay_out(data, coefficients, occasions, places) if on_workers else places
    return WideSampler(replace(sampler, layout=places), sampler)


def _refuse_selection_terms(priors: Priors) -> None:
    """With no variance fixed, the sampler's selection slopes are not those that a fit reports."""
    for name in dict(priors.terms or ()):
        if name.startswith("selection:"):
            raise ValueError(
                f'{name!r} cannot have a prior of its own under identification="rescale" with an '
                "inverse Wishart error_cov, which leaves the selection slopes' scale free. Use "
                'identification="unit_diagonal", or an LKJ or HalfT error_cov.'
            )


def _population_prior(coefficients: Coefficients, priors: Priors) -> tuple[Floats, Floats]:
    """Its mean and precision. The coefficients are the means, then each moderator's effects.

    The priors are independent normals. If they are scaled, that on an intercept applies where the
    terms are at their means, which makes the precision non-diagonal.
    """
    slopes = np.flatnonzero(coefficients.store < 0)
    places = {
        f"{'outcome' if coefficients.outcome[j] else 'selection'}:{coefficients.names[j]}": j
        for j in slopes[np.argsort(coefficients.column[slopes])]
    }
    placed = place_terms(priors.terms, places, coefficients.user_scaling.spread)
    sd = np.where(coefficients.store >= 0, float(priors.intercept_sd), priors.coef_sd)
    sd[placed.at] = placed.sd
    centre = coefficients.sampler_scaling(coefficients.terms).centre
    mean = np.zeros(coefficients.n_population)
    mean[: len(sd)] = coefficients.intercepts_at(-centre)[:, placed.at] @ placed.mean
    centred = coefficients.intercepts_at(centre)
    means = centred / sd[:, None]
    effects = centred[: coefficients.n_random, : coefficients.n_random] / priors.coef_sd
    blocks = [means.T @ means] + [effects.T @ effects] * len(coefficients.moderator_names)
    return mean, np.ascontiguousarray(block_diag(*blocks))

"""Draws of all that a prediction needs, as plain arrays with the chains end to end."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import xarray as xr

from mktbayes._utils.types import Floats, Ints
from mktbayes.changepoint._sampler.coefficients import Coefficients
from mktbayes.panel import with_constant
from mktbayes.results import Fit, flat, require_unit_draws

SHOCK_DF = 4  # of the groups' variances, as in _core/models/changepoint/errors/group_shocks.pxi


def second_level(posterior: xr.Dataset, coef: Coefficients) -> Floats:
    """The population's coefficients in the user's units: draw x varying value x moderator."""
    random = flat(posterior["coef"])[:, coef.order[: coef.n_random], None]
    if "coef_moderation" in posterior:
        random = np.concatenate([random, flat(posterior["coef_moderation"])], axis=2)
    rest = [flat(posterior[name]) for name in ("effect", "response_time") if name in posterior]
    return np.concatenate([random, *rest], axis=1)


@dataclass(frozen=True)
class UnitDraws:
    coef: Coefficients
    population: xr.Dataset  # the posterior, at the draws for which the units' were kept
    random: Floats  # draw x unit x random term
    effect: Floats  # draw x unit x stage
    delay: Floats  # draw x unit x changepoint
    parts: dict[str, Floats]  # of the kernel's draws (`Coefficients.draw_sizes`), on its scale
    error_sd: Floats  # draw x unit: of the innovations
    dose_level: Floats | None  # draw x unit
    shock_sd: Floats | None  # draw x unit: of the innovations in its group's shocks

    def __len__(self) -> int:
        return len(self.effect)

    def untreated(self, unit: Ints, terms: Floats) -> Floats:
        """draw x row: the expected outcome with no dose."""
        terms = with_constant(terms)
        random, common = np.split(self.coef.order, [self.coef.n_random])
        outcome = flat(self.population["coef"])[:, common] @ terms[:, common].T
        for j, term in enumerate(random):
            outcome += self.random[:, unit, j] * terms[:, term]
        return outcome

    def treatment_effect(self, unit: Ints, age: Floats, dose: Floats) -> Floats:
        """draw x row: what the dose adds to that."""
        effect, start = self.effect[:, unit, 0], np.zeros((len(self), len(unit)))
        for k in range(self.coef.changepoints):
            start += self.delay[:, unit, k]
            effect = np.where(age >= start, self.effect[:, unit, k + 1], effect)
        return effect * dose

    def of_new_units(
        self, moderators: Floats, delays: tuple[int, ...] | None, rng: np.random.Generator
    ) -> "UnitDraws":
        """Units with these moderators, drawn from the population.

        A new unit's level does not depend on the doses that it is given. The part of it that the
        level terms explain is that of a fitted unit, taken at random.
        """
        coef, population = self.coef, self.population
        traits = with_constant(moderators) - coef.moderators.centre
        means = traits @ second_level(population, coef).swapaxes(1, 2)

        # With the moderators' errors first, the Cholesky factor gives the rest conditional on them.
        latent = len(coef.latent)
        cov = np.roll(flat(population["between_cov"]), (latent, latent), axis=(1, 2))
        chol = _cholesky(cov)
        noise = rng.normal(size=(len(self), len(traits), chol.shape[1]))
        if latent:
            observed = moderators[:, coef.latent - 1]
            noise[..., :latent] = self._draw_moderator_errors(
                observed, chol[:, :latent, :latent], rng
            )
        values = means + noise @ chol[:, latent : latent + coef.n_varying].swapaxes(1, 2)
        random, effect, times = np.split(values, [coef.n_random, coef.n_linear], axis=2)
        if delays is not None:
            times = np.broadcast_to(np.array(delays, dtype=float), (*times.shape[:2], len(delays)))
        shape = random.shape[:2]
        if coef.levels.names:
            terms = (coef.levels.values * coef.level_spread)[
                rng.integers(len(coef.levels.values), size=shape)
            ]
            random[..., 0] += (terms * flat(population["level_coef"])[:, None]).sum(axis=2)

        def scattered(typical_sd: Floats, spread: Floats | float) -> Floats:
            return np.asarray(typical_sd / spread / np.sqrt(rng.gamma(spread**-2.0, size=shape)))

        error_sd, shock_sd = np.broadcast_to(_typical_error_sd(population), shape), None
        if coef.robust:
            error_sd = scattered(error_sd, self.parts["unit_spread"])
        if coef.n_groups:
            shock_sd = scattered(flat(population["shock_sd"])[:, None], (2 / SHOCK_DF) ** 0.5)
        delay = np.ceil(np.maximum(times, 0))
        return UnitDraws(
            coef, population, random, effect, delay, self.parts, error_sd, None, shock_sd
        )

    def _draw_moderator_errors(
        self, observed: Floats, chol: Floats, rng: np.random.Generator
    ) -> Floats:
        """Draws each unit's latent classes, and returns the moderators' whitened errors given them.

        The classes with the highest log posterior plus Gumbel noise are a draw from that posterior.
        """
        low, gap, share = (
            flat(self.population[f"latent_{name}"]) for name in ("intercept", "gap", "share")
        )
        whitener = np.linalg.inv(chol).swapaxes(1, 2)
        chosen = np.zeros((len(self), *observed.shape))
        best = np.full(chosen.shape[:2], -np.inf)
        for classes in product((False, True), repeat=observed.shape[1]):
            noise = (observed - (low + gap * classes)[:, None]) @ whitener
            prior = np.log(np.where(classes, share, 1 - share)).sum(axis=1)
            score = prior[:, None] - (noise**2).sum(axis=2) / 2 + rng.gumbel(size=best.shape)
            chosen[score > best] = noise[score > best]
            best = np.maximum(best, score)
        return chosen


def _cholesky(cov: Floats) -> Floats:
    """Of each covariance, with a small ridge on its correlations in case it is nearly singular."""
    sd = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))[..., None]
    corr = cov / sd / sd.swapaxes(1, 2)
    return np.asarray(sd * np.linalg.cholesky(corr + 1e-12 * np.eye(cov.shape[1])))


def _typical_error_sd(posterior: xr.Dataset) -> Floats:
    return np.sqrt(flat(posterior["error_cov"])[:, :1, 0])


def gather_draws(fit: Fit, coef: Coefficients) -> UnitDraws:
    units = require_unit_draws(fit)
    population, effect = fit.posterior.sel(draw=units["draw"]), flat(units["effect"])
    kernel_draws = fit._draws.posterior["kernel_draws"].sel(chain=units.chain, draw=units.draw)
    parts, group = coef.split(flat(kernel_draws)), fit._labeller.obs.group
    error_sd = flat(units["error_sd"]) if coef.robust else _typical_error_sd(population)
    return UnitDraws(
        coef,
        population,
        flat(units["coef"]),
        effect,
        flat(units["delay"]) if "delay" in units else effect[..., :0],
        parts,
        np.broadcast_to(error_sd, effect.shape[:2]),
        flat(units["dose_level"]) if coef.dose_levels else None,
        parts["group_sd"][:, group.codes] * coef.outcome.spread if group else None,
    )

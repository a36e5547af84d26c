"""Draws of all that a prediction needs, as plain arrays with the chains end to end."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import xarray as xr

from mktbayes._utils.types import Floats, Ints
from mktbayes.changepoint._sampler.coefficients import Coefficients
from mktbayes.panel import with_constant
from mktbayes.results import Fit, flat, require_unit_draws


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
        """Units with these moderators, drawn from the population."""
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
        values = means + noise @ chol[:, latent:].swapaxes(1, 2)
        random, effect, times = np.split(values, [coef.n_random, coef.n_linear], axis=2)
        if delays is not None:
            times = np.broadcast_to(np.array(delays, dtype=float), (*times.shape[:2], len(delays)))
        return replace(self, random=random, effect=effect, delay=np.ceil(np.maximum(times, 0)))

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


def gather_draws(fit: Fit, coef: Coefficients) -> UnitDraws:
    units = require_unit_draws(fit)
    effect = flat(units["effect"])
    return UnitDraws(
        coef,
        fit.posterior.sel(draw=units["draw"]),
        flat(units["coef"]),
        effect,
        flat(units["delay"]) if "delay" in units else effect[..., :0],
    )

"""Posterior draws of each household's coefficients, and the expectations that they imply.

A household of the fit has draws of its own. A new one is drawn from the population distribution,
or integrated over it. The mean utility and the mean outcome are the two *linear predictors*.
"""

import math
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from mktbayes._utils.arguments import check_choice, whole_number
from mktbayes._utils.types import Floats, Ints
from mktbayes.results import Fit, flat
from mktbayes.tobit._postestimation.outcome_transform import OutcomeTransform
from mktbayes.tobit._postestimation.rows import Households
from mktbayes.tobit._sampler.labeller import TobitLabeller

Formula = Literal["exact", "paper"]
SELECTION, OUTCOME = 0, 1  # the equations' order wherever both are listed


class TermValues(NamedTuple):
    """Each equation's design matrix, row x term. The probit's `outcome` has no columns."""

    selection: Floats
    outcome: Floats

    def at(self, rows: slice | Ints) -> "TermValues":
        return TermValues(self.selection[rows], self.outcome[rows])


class RandomEffects(NamedTuple):
    """The distribution across households of the intercepts, or of the random slopes."""

    columns: Ints  # which coefficients, with the outcome's first
    cov: Floats  # draw x column x column
    cholesky: Floats  # of `cov`
    moderation: Floats  # column x draw x moderator


class Smearing(NamedTuple):
    """The logs of the factors by which smearing.py multiplies log-normal spending."""

    store: Floats  # store x draw
    own: Floats  # the fit's household x store, and then a row for a new household

    def at(self, fit_index: Ints, store: Ints) -> Floats:
        """row x draw."""
        return np.asarray(self.store[store] + self.own[fit_index, store, None])


class CoefficientDraws:
    """Some of a fit's draws, arranged for prediction. Draws run along the last axis.

    Coefficients are in the order of the formulas: the selection's intercepts and slopes, and then
    the outcome's. Those of the outcome are multiplied by the transform's `log_base`, so that a
    logged outcome is in natural logs. The probit is given an outcome that is always one, so that
    its revenue is its probability and it needs no code of its own.

    If `smearing` is set, the outcome's intercepts include its log factors.
    """

    smearing: Smearing | None = None

    def __init__(
        self,
        fit: Fit,
        labeller: TobitLabeller,
        households: Households,
        transform: OutcomeTransform,
        formula: Formula,
        max_draws: int,
        seed: int | None,
    ) -> None:
        check_choice("formula", formula, "exact", "paper")
        self.households, self.transform, self._labeller = households, transform, labeller
        self.formula = formula
        self.seed = fit.seed if seed is None else whole_number("seed", seed, least=0)
        self._units, posterior = _thin(fit, labeller, households, max_draws)
        self.coords = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}
        self.n_draws = posterior.sizes["chain"] * posterior.sizes["draw"]
        n_stores = len(labeller.stores)

        def by_draw(name: str, count: int = 0, default: float = 0) -> Floats:
            """Entry x draw. A variable that the model lacks has `count` entries of `default`."""
            if name not in posterior:
                return np.full((count, self.n_draws), float(default))
            return np.ascontiguousarray(flat(posterior[name]).T)

        parts = [by_draw("selection_intercept"), by_draw("selection_coef")]
        parts += [by_draw("outcome_intercept", n_stores, 1), by_draw("outcome_coef")]
        edges = np.cumsum([0, *map(len, parts)])
        self.slopes = [slice(edges[1], edges[2]), slice(edges[3], edges[4])]  # by equation
        self.outcome_intercepts = slice(edges[2], edges[3])
        self._multiplier = np.where(np.arange(edges[-1]) < edges[2], 1, transform.log_base)
        self._mean = np.vstack(parts) * self._multiplier[:, None]  # coefficient x draw

        # These three are store x draw. `error_cov` is that of a store's two errors, which the
        # paper's formula takes to be zero.
        self.slope_factor = by_draw("selection_coef_factor", n_stores, 1)
        self.error_sd = by_draw("error_sd", n_stores) * transform.log_base
        self.error_cov = np.zeros_like(self.error_sd)
        if labeller.outcome and formula == "exact":
            store = np.arange(n_stores)
            corr = flat(posterior["error_corr"])[:, store, n_stores + store].T
            self.error_cov = self.error_sd * corr
        self._effects = [self._random_effects(posterior, name) for name in ("intercept", "coef")]

    def _random_effects(self, posterior: xr.Dataset, name: str) -> RandomEffects:
        columns = self._labeller.columns_of(name)
        cov = np.zeros((self.n_draws, 0, 0))
        moderation = np.zeros((len(columns), self.n_draws, self.households.moderators.shape[1]))
        multiplier = self._multiplier[columns]
        if len(columns):
            cov = flat(posterior[f"{name}_cov"]) * np.outer(multiplier, multiplier)
        if moderation.size:
            moderation = flat(posterior[f"{name}_moderation"]).swapaxes(0, 1)
            moderation = moderation * multiplier[:, None, None]
        return RandomEffects(columns, cov, np.asarray(np.linalg.cholesky(cov), float), moderation)

    @property
    def n_coefficients(self) -> int:
        return len(self._mean)

    def population_means(self, units: Ints) -> Floats:
        """The mean coefficients at these households' moderators: unit x coefficient x draw."""
        return self._smear(self._moderated_means(units), units)

    def _smear(self, coef: Floats, units: Ints) -> Floats:
        if self.smearing:
            stores = np.arange(len(self.error_sd))
            coef[:, self.outcome_intercepts] += self.smearing.at(
                self.households.fit_index[units, None], stores
            )
        return coef

    def _moderated_means(self, units: Ints) -> Floats:
        coef = np.tile(self._mean, (len(units), 1, 1))
        for effects in self._effects:
            if effects.moderation.size:
                shifts = effects.moderation @ self.households.moderators[units].T
                coef[:, effects.columns] += np.moveaxis(shifts, -1, 0)
        return coef

    def unit_coefficients(self, units: Ints) -> Floats:
        """These households' own coefficients: unit x coefficient x draw.

        A new household has a random stream of its own, so every call gives it the same draws.
        """
        coef, fit_index = self._moderated_means(units), self.households.fit_index[units]
        fitted = np.flatnonzero(fit_index >= 0)
        for name in self._units.data_vars if len(fitted) else ():
            columns = self._labeller.columns_of(str(name))
            values = self._units[name].to_numpy()[:, :, fit_index[fitted]]
            values = values.reshape(self.n_draws, len(fitted), -1) * self._multiplier[columns]
            coef[fitted[:, None], columns] = values.transpose(1, 2, 0)
        for new in np.flatnonzero(fit_index < 0):
            rng = self.generator(0, units[new])
            for effects in self._effects:
                noise = rng.normal(size=(*effects.cholesky.shape[:2], 1))
                coef[new, effects.columns] += (effects.cholesky @ noise)[..., 0].T
        return self._smear(coef, units)

    def generator(self, *key: int) -> np.random.Generator:
        """A random stream that depends on the seed and `key` alone, and not on the threads."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def linear_predictors(
        self, coef: Floats, unit: Ints, store: Ints, terms: TermValues
    ) -> tuple[Floats, Floats]:
        """The mean utility and outcome, each row x draw. `unit` is sorted, and indexes `coef`."""
        utility, outcome = np.empty((2, len(unit), self.n_draws))
        for start, end in pairwise([*np.flatnonzero(np.diff(unit, prepend=-1)), len(unit)]):
            rows, unit_coef = slice(start, end), coef[unit[start]]
            np.matmul(terms.selection[rows], unit_coef[self.slopes[SELECTION]], out=utility[rows])
            np.matmul(terms.outcome[rows], unit_coef[self.slopes[OUTCOME]], out=outcome[rows])
        if self._labeller.rescale:
            utility *= self.slope_factor[store]
        utility += coef[unit, store]
        outcome += coef[unit, self.outcome_intercepts.start + store]
        return utility, outcome

    def expectations(self, utility: Floats, outcome: Floats, store: Ints) -> tuple[Floats, Floats]:
        """The probability of a visit and the mean spending on one, from the linear predictors."""
        if self.transform.logged:
            outcome = outcome + (self.error_sd**2 / 2)[store]
        return self.transform.expectations(utility, outcome, self.error_cov[store])

    def marginal_expectations(
        self, utility: Floats, outcome: Floats, store: Ints, terms: TermValues
    ) -> tuple[Floats, Floats]:
        """As `expectations`, but with the household's coefficients integrated out.

        The linear predictors are those at `population_means`. The random effects are normal, so
        they only add to the variances and the covariance of the two errors.
        """
        intercepts, slopes = self._effects
        visit, spend = (self._random_terms(j, design) for j, design in enumerate(terms))
        factor = self.slope_factor[store]

        def slope_cov(one: tuple[Ints, Floats], other: tuple[Ints, Floats]) -> Floats:
            """The covariance that random slopes give two linear predictors: row x draw."""
            products = (one[1][:, :, None] * other[1][:, None]).reshape(len(store), -1)
            return products @ slopes.cov[:, one[0][:, None], other[0]].reshape(self.n_draws, -1).T

        # In the intercepts' covariance, the selection's follow the outcome's.
        selection = len(intercepts.columns) - len(self.slope_factor) + store
        utility_sd = np.sqrt(
            1 + intercepts.cov[:, selection, selection].T + factor**2 * slope_cov(visit, visit)
        )
        cov = self.error_cov[store]
        if self._labeller.outcome:
            cov = cov + intercepts.cov[:, store, selection].T + factor * slope_cov(visit, spend)
        if self.transform.logged:
            variance = intercepts.cov[:, store, store].T + slope_cov(spend, spend)
            outcome = outcome + (variance + self.error_sd[store] ** 2) / 2
        return self.transform.expectations(utility / utility_sd, outcome, cov / utility_sd)

    def _random_terms(self, equation: int, design: Floats) -> tuple[Ints, Floats]:
        """An equation's random slopes: their rows in the slopes' covariance, and their terms."""
        _, slopes = self._effects
        term = slopes.columns - self.slopes[equation].start
        in_equation = np.flatnonzero((term >= 0) & (term < design.shape[1]))
        return in_equation, design[:, term[in_equation]]


def _thin(
    fit: Fit, labeller: TobitLabeller, households: Households, max_draws: int
) -> tuple[xr.Dataset, xr.Dataset]:
    """Evenly spaced draws of the units and of the population, with at least one from each chain."""
    per_chain = max(1, whole_number("draws", max_draws, least=1) // fit.posterior.sizes["chain"])

    def thinned(draws: xr.Dataset) -> xr.Dataset:
        return draws.isel(draw=slice(None, None, math.ceil(draws.sizes["draw"] / per_chain)))

    if labeller.coefficients.n_random and fit.units.sizes["draw"]:
        units = thinned(fit.units)
        return units, fit.posterior.sel(draw=units["draw"])
    if labeller.coefficients.n_random and (households.fit_index >= 0).any():
        label = labeller.units[households.fit_index.max()]
        raise ValueError(
            f"{labeller.units.name}={label} is in the fit, which "
            "kept no draws of the units' own parameters. Fit again with unit_draws= above zero. "
            "Units with new labels can be predicted without them, from the population."
        )
    return xr.Dataset(), thinned(fit.posterior)

"""Draws of each household's coefficients, in the order of the designs, for known and new ones."""

from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from mktbayes._utils.arguments import check_choice, whole_number
from mktbayes._utils.types import Floats, Ints
from mktbayes.results import Fit, flat
from mktbayes.tobit._postestimation.outcome_transform import Money
from mktbayes.tobit._postestimation.rows import Households
from mktbayes.tobit._sampler.labeller import TobitLabeller

Formula = Literal["exact", "paper"]


class Designs(NamedTuple):
    """Row x term. The probit's `outcome` has no terms."""

    selection: Floats
    outcome: Floats

    def at(self, rows: slice | Ints) -> "Designs":
        return Designs(self.selection[rows], self.outcome[rows])


class Spread(NamedTuple):
    """How the intercepts, or the random slopes, vary across households."""

    columns: Ints
    cov: Floats  # draw x column x column
    root: Floats
    moderation: Floats  # column x draw x moderator


class UnitDraws:
    """Draws run along the last axis. The outcome's coefficients are multiplied by money's gain.

    Coefficients are the selection's intercepts and slopes, and then the outcome's. The probit gets
    an outcome that is always one.
    """

    def __init__(
        self,
        fit: Fit,
        labeller: TobitLabeller,
        households: Households,
        money: Money,
        formula: Formula,
        most: int,
        seed: int | None,
    ) -> None:
        check_choice("formula", formula, "exact", "paper")
        self.households, self.money, self._labeller = households, money, labeller
        self.seed = fit.seed if seed is None else whole_number("seed", seed, least=0)
        self._units, posterior = _choose_draws(fit, labeller, households, most)
        self.coords = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}
        self.size = posterior.sizes["chain"] * posterior.sizes["draw"]
        stores = len(labeller.stores)

        def by_draw(name: str, count: int = 0, absent: float = 0) -> Floats:
            if name not in posterior:
                return np.full((count, self.size), float(absent))
            return np.ascontiguousarray(flat(posterior[name]).T)

        parts = [by_draw("selection_intercept"), by_draw("selection_coef")]
        parts += [by_draw("outcome_intercept", stores, 1), by_draw("outcome_coef")]
        edges = np.cumsum([0, *map(len, parts)])
        self.parts = [slice(start, end) for start, end in pairwise(edges)]
        self._gain = np.where(np.arange(edges[-1]) < edges[2], 1, money.gain)
        self._mean = np.vstack(parts) * self._gain[:, None]
        self.factor = by_draw("selection_coef_factor", stores, 1)
        self.error_sd = by_draw("error_sd", stores) * money.gain
        self.shift = np.zeros_like(self.error_sd)  # the covariance of a store's two errors
        if labeller.outcome and formula == "exact":
            own = np.arange(stores)
            self.shift = self.error_sd * flat(posterior["error_corr"])[:, own, stores + own].T
        self._spreads = [self._spread(posterior, name) for name in ("intercept", "coef")]

    def _spread(self, posterior: xr.Dataset, name: str) -> Spread:
        columns = self._labeller.columns_of(name)
        cov = np.zeros((self.size, 0, 0))
        moderation = np.zeros((len(columns), self.size, self.households.traits.shape[1]))
        gain = self._gain[columns]
        if len(columns):
            cov = flat(posterior[f"{name}_cov"]) * np.outer(gain, gain)
        if moderation.size:
            moderation = flat(posterior[f"{name}_moderation"]).swapaxes(0, 1) * gain[:, None, None]
        return Spread(columns, cov, np.asarray(np.linalg.cholesky(cov), float), moderation)

    @property
    def n_coefficients(self) -> int:
        return len(self._mean)

    def means(self, units: Ints) -> Floats:
        """Unit x coefficient x draw: the population's, at these households' traits."""
        out = np.tile(self._mean, (len(units), 1, 1))
        for columns, _, _, moderation in self._spreads:
            if moderation.size:
                out[:, columns] += np.moveaxis(moderation @ self.households.traits[units].T, -1, 0)
        return out

    def own(self, units: Ints) -> Floats:
        """Likewise, the households' own. Those of a new one are drawn, the same each time."""
        out, known = self.means(units), self.households.known[units]
        fitted = np.flatnonzero(known >= 0)
        for name in self._units.data_vars if len(fitted) else ():
            columns = self._labeller.columns_of(str(name))
            values = self._units[name].to_numpy()[:, :, known[fitted]]
            values = values.reshape(self.size, len(fitted), -1) * self._gain[columns]
            out[fitted[:, None], columns] = values.transpose(1, 2, 0)
        for place in np.flatnonzero(known < 0):
            rng = self.generator(0, units[place])
            for columns, _, root, _ in self._spreads:
                out[place, columns] += (root @ rng.normal(size=(*root.shape[:2], 1)))[..., 0].T
        return out

    def generator(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def indices(
        self, coef: Floats, unit: Ints, store: Ints, terms: Designs
    ) -> tuple[Floats, Floats]:
        """The mean utility and outcome, row x draw. `unit` is sorted, and indexes `coef`."""
        utility, level = np.empty((2, len(unit), self.size))
        for start, end in pairwise([*np.flatnonzero(np.diff(unit, prepend=-1)), len(unit)]):
            own = coef[unit[start]]
            np.matmul(terms.selection[start:end], own[self.parts[1]], out=utility[start:end])
            np.matmul(terms.outcome[start:end], own[self.parts[3]], out=level[start:end])
        if self._labeller.rescale:
            utility *= self.factor[store]
        utility += coef[unit, store]
        level += coef[unit, self.parts[2].start + store]
        return utility, level

    def expect(self, utility: Floats, level: Floats, store: Ints) -> tuple[Floats, Floats]:
        """The probability of a visit, and the spending given one."""
        if self.money.logged:
            level = level + (self.error_sd**2 / 2)[store]
        return self.money.expect(utility, level, self.shift[store])

    def expect_new(
        self, utility: Floats, level: Floats, store: Ints, terms: Designs
    ) -> tuple[Floats, Floats]:
        """Likewise over all households with these traits, from the indices at their `means`."""
        intercepts, slopes = self._spreads
        visit, spend = (
            self._random_terms(j, design) for j, design in zip((1, 3), terms, strict=True)
        )
        factor, stores = self.factor[store], len(self.factor)

        def covariance(one: tuple[Ints, Floats], other: tuple[Ints, Floats]) -> Floats:
            products = (one[1][:, :, None] * other[1][:, None]).reshape(len(store), -1)
            return products @ slopes.cov[:, one[0][:, None], other[0]].reshape(self.size, -1).T

        mine = len(intercepts.columns) - stores + store  # the outcome's come first
        sd = np.sqrt(1 + intercepts.cov[:, mine, mine].T + factor**2 * covariance(visit, visit))
        shift = self.shift[store]
        if self._labeller.outcome:
            shift = shift + intercepts.cov[:, store, mine].T + factor * covariance(visit, spend)
        if self.money.logged:
            variance = intercepts.cov[:, store, store].T + covariance(spend, spend)
            level = level + (variance + self.error_sd[store] ** 2) / 2
        return self.money.expect(utility / sd, level, shift / sd)

    def _random_terms(self, part: int, design: Floats) -> tuple[Ints, Floats]:
        """An equation's random slopes: their places in the covariance, and their terms."""
        term = self._spreads[1].columns - self.parts[part].start
        places = np.flatnonzero((term >= 0) & (term < design.shape[1]))
        return places, design[:, term[places]]


def _choose_draws(
    fit: Fit, labeller: TobitLabeller, households: Households, most: int
) -> tuple[xr.Dataset, xr.Dataset]:
    """The units' and the population's, evenly spaced: at most `most`, but one for each chain."""
    each = max(1, whole_number("draws", most, least=1) // fit.posterior.sizes["chain"])
    units, posterior = xr.Dataset(), fit.posterior
    if labeller.coefficients.n_random and fit.units.sizes["draw"]:
        units = fit.units.isel(draw=slice(None, None, -(-fit.units.sizes["draw"] // each)))
        return units, posterior.sel(draw=units["draw"])
    if labeller.coefficients.n_random and (households.known >= 0).any():
        raise ValueError(
            f"{labeller.units.name}={labeller.units[households.known.max()]} is in the fit, which "
            "kept no draws of the units' own parameters. Fit again with unit_draws= above zero. "
            "Units with new labels can be predicted without them, from the population."
        )
    return units, posterior.isel(draw=slice(None, None, -(-posterior.sizes["draw"] // each)))

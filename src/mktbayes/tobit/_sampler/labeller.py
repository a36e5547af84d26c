"""The sampler's draws, in the user's names and units, with the outcome equations first."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mktbayes._utils.types import Bools, Floats, Ints
from mktbayes.panel import Design, Equation, Expression, Scaling
from mktbayes.results import DRAW, Variables, symmetric, triangle, unpack_lower
from mktbayes.tobit._data.specification import Specification
from mktbayes.tobit._sampler.coefficients import Coefficients


@dataclass(frozen=True)
class TobitLabeller:
    spec: Specification
    coefficients: Coefficients
    units: pd.Index
    stores: pd.Index
    rescale: bool
    kept: Bools  # of the table's rows
    # These have no rows: they code new ones as the fitted were.
    selection: Design
    outcome: Design | None
    moderators: Design

    @property
    def equations(self) -> list[tuple[Equation, Design]]:
        both = [(self.spec.selection, self.selection), (self.spec.outcome, self.outcome)]
        return [(equation, design) for equation, design in both if equation and design]

    @property
    def label_columns(self) -> set[str]:
        """Those that the formulas code as categories, or compare."""
        coded = (f for _, design in self.equations for f in design.coding.factor_contrasts)
        return self.spec.label_variables | {n for f in coded for n in Expression(f).variables}

    def columns_of(self, name: str) -> Ints:
        """The designs' columns behind a variable of the units, or behind `{name}_cov`."""
        coef = self.coefficients
        first, end = min(coef.n_intercepts, coef.n_random), coef.n_random
        chosen = self._outcome_first(*((0, first) if name.endswith("intercept") else (first, end)))
        if "_" in name:
            chosen = chosen[coef.outcome[chosen] == name.startswith("outcome")]
        return coef.column[chosen]

    @property
    def unit_scaling(self) -> Scaling:
        random = self.coefficients.n_random
        return Scaling(*(np.tile(v[:random], len(self.units)) for v in self.coefficients.to_user))

    def label_units(self, values: Floats, dims: tuple[str, ...]) -> xr.Dataset:
        if not self.coefficients.n_random:
            return xr.Dataset()
        values = values.reshape(*values.shape[:-1], len(self.units), self.coefficients.n_random)
        variables, coords = self._by_equation(values, (*dims, "unit"))
        return xr.Dataset(variables, coords | {"unit": self.units.rename("unit")})

    def label_population(self, draws: Floats) -> xr.Dataset:
        coef = self.coefficients
        n, random, equations = len(coef.names), coef.n_random, coef.n_intercepts
        sizes = [equations, min(equations, random), max(random - equations, 0)]
        cuts = np.cumsum([n, coef.n_population - n, *(triangle(k) for k in sizes[:2])])
        means, shifts, *packed = np.split(draws, cuts, axis=-1)
        errors, intercept_cov, coef_cov = map(unpack_lower, packed, sizes)

        error_sd = np.sqrt(np.diagonal(errors, axis1=-2, axis2=-1))
        centre, factor = coef.to_user
        # Under "rescale" an intercept is divided by its own store's sd, and a slope by the first's.
        factor = factor / np.where(coef.outcome, 1, error_sd[..., np.maximum(coef.store, 0)])
        variables, coords = self._by_equation(centre + factor * means, DRAW)

        stores, order = len(self.stores), self._outcome_first(0, equations)
        if equations > stores:
            sd = error_sd[..., stores:] * factor[..., stores:equations]
            variables["error_sd"] = (*DRAW, "alternative"), sd
        if self.rescale and "selection_coef" in variables:
            ratio = error_sd[..., :1] / error_sd[..., :stores]
            variables["selection_coef_factor"] = (*DRAW, "alternative"), ratio
        corr = _scaled(errors, 1 / error_sd)[..., order[:, None], order]
        corr[..., range(equations), range(equations)] = 1
        variables["error_corr"] = symmetric("equation", corr, "correlation")
        coords["equation"] = coords["equation_2"] = self._labels(order)

        shifts = shifts.reshape(*draws.shape[:2], len(coef.moderator_names), random)
        shifts = shifts / coef.applied(coef.moderators).spread[:, None] * factor[..., None, :random]
        for name, dim, first, cov in [
            ("intercept", "equation", 0, intercept_cov),
            ("coef", "random_term", equations, coef_cov),
        ]:
            order = self._outcome_first(first, first + cov.shape[-1])
            if len(order):
                within = order - first
                cov = _scaled(cov[..., within[:, None], within], factor[..., order])
                variables[f"{name}_cov"] = symmetric(dim, cov, "covariance")
                coords[dim] = coords[f"{dim}_2"] = self._labels(order)
            if len(order) and coef.moderator_names:
                moderation = shifts[..., order].swapaxes(-1, -2)
                variables[f"{name}_moderation"] = (*DRAW, dim, "moderator"), moderation
                coords["moderator"] = coef.moderator_names
                coords["moderator_mean"] = "moderator", coef.moderators.centre
        return xr.Dataset(variables, coords)

    def _by_equation(
        self, values: Floats, dims: tuple[str, ...]
    ) -> tuple[Variables, dict[str, Any]]:
        """Splits the first values.shape[-1] coefficients into slopes and intercepts."""
        coef, n = self.coefficients, values.shape[-1]
        slopes: Variables = {}
        intercepts: Variables = {}
        coords: dict[str, Any] = {"alternative": self.stores.rename("alternative")}
        for half, mine in [("outcome", coef.outcome[:n]), ("selection", ~coef.outcome[:n])]:
            terms = np.flatnonzero(mine & (coef.store[:n] < 0))
            terms = terms[np.argsort(coef.column[terms])]
            if len(terms):
                slopes[f"{half}_coef"] = (*dims, f"{half}_term"), _pick(values, terms)
                coords[f"{half}_term"] = coef.names[terms].tolist()
            if mine.any():
                levels = _pick(values, np.flatnonzero(mine & (coef.store[:n] >= 0)))
                intercepts[f"{half}_intercept"] = (*dims, "alternative"), levels
        return slopes | intercepts, coords

    def _outcome_first(self, first: int, end: int) -> Ints:
        return first + np.argsort(~self.coefficients.outcome[first:end], kind="stable")

    def _labels(self, chosen: Ints) -> list[str]:
        coef, labels = self.coefficients, []
        stores = [str(store) for store in self.stores.to_flat_index()]
        for j in chosen:
            half = "outcome" if coef.outcome[j] else "selection"
            if coef.store[j] < 0:
                labels.append(f"{half}:{coef.names[j]}")
            else:
                labels.append(f"{half}:{stores[coef.store[j]]}" if self.stores.name else half)
        return labels


def _scaled(cov: Floats, factor: Floats) -> Floats:
    return cov * (factor[..., :, None] * factor[..., None, :])


def _pick(values: Floats, chosen: Ints) -> Floats:
    """A view where `chosen` is a run, because the units' draws are large."""
    run = (np.diff(chosen) == 1).all()
    return values[..., chosen[0] : chosen[-1] + 1] if run else values[..., chosen]

"""The kernel's flat draws, in the user's names and units."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mktbayes._utils.types import Floats
from mktbayes.changepoint._data.observations import Observations
from mktbayes.changepoint._data.specification import Specification
from mktbayes.changepoint._sampler.coefficients import Coefficients
from mktbayes.panel import Scaling
from mktbayes.results import DRAW, Variables, symmetric, unpack_lower


@dataclass(frozen=True)
class ChangepointLabeller:
    """Reads the order that _core/models/changepoint/report.pxi writes."""

    spec: Specification
    obs: Observations
    coef: Coefficients

    @property
    def unit_scaling(self) -> Scaling:
        coef, units = self.coef, len(self.obs.units)
        spread = np.ones(coef.n_reported)
        spread[: coef.first_latent] = coef.value_factor[: coef.first_latent]
        if coef.robust:
            spread[-1] = coef.outcome.spread[0]
        centre = np.zeros_like(spread)
        centre[0] = coef.outcome.centre[0]
        return Scaling(np.tile(centre, units), np.tile(spread, units))

    def label_units(self, values: Floats, dims: tuple[str, ...]) -> xr.Dataset:
        coef = self.coef
        sizes = {
            ("coef", "random_term"): coef.n_random,
            ("effect", "stage"): coef.changepoints + 1,
            ("response_time", "changepoint"): coef.times,
            ("dose_level", None): coef.dose_levels,
            ("delay", "changepoint"): coef.changepoints,
            ("latent_instrument", "latent_moderator"): len(coef.latent),
            ("error_sd", None): coef.robust,
        }
        values = values.reshape(*values.shape[:-1], len(self.obs.units), sum(sizes.values()))
        parts = np.split(values, np.cumsum(list(sizes.values()))[:-1], axis=-1)
        variables: Variables = {
            name: ((*dims, "unit", dim), part) if dim else ((*dims, "unit"), part[..., 0])
            for (name, dim), part in zip(sizes, parts, strict=True)
            if part.shape[-1]
        }
        return self._dataset(variables)

    def label_population(self, draws: Floats) -> xr.Dataset:
        coef = self.coef
        parts = coef.split(draws)
        population = parts["population"].reshape(*draws.shape[:2], *coef.population_shape)
        # `to_user` maps a unit's values to the user's scale. Its first row also takes the random
        # terms' centring out of the intercept.
        to_user = np.diag(coef.value_factor)
        to_user[0, 1 : coef.n_random] = -to_user[0, 0] * coef.term_offset[1 : coef.n_random]
        moderators = len(coef.moderator_names)
        means = to_user @ population[..., :moderators, :].swapaxes(-1, -2) / coef.moderators.spread

        variables: Variables = {
            "effect": ((*DRAW, "stage", "moderator"), means[..., coef.n_random : coef.n_linear, :])
        }
        if coef.reports_average:
            average = parts["average_effect"][..., 0] * coef.value_factor[coef.n_random]
            variables["average_effect"] = DRAW, average
        if coef.times:
            times = means[..., coef.n_linear : coef.n_varying, :]
            variables["response_time"] = (*DRAW, "changepoint", "moderator"), times
        errors = unpack_lower(parts["error_cov"], len(coef.error_factor))
        if self.spec.endogenous:
            rho = errors[..., 0, 1] / np.sqrt(errors[..., 0, 0] * errors[..., 1, 1])
            variables["rho"] = DRAW, rho
        if coef.instrument_names:
            first_stage = parts["first_stage"] * coef.first_stage_factor
            first_stage[..., 0] -= first_stage @ coef.instruments.centre
            variables["first_stage"] = (*DRAW, "instrument"), first_stage
        terms = np.concatenate([population[..., 0, : coef.n_random], parts["common"]], axis=-1)
        edges = [len(coef.order), coef.n_terms - coef.n_skews]
        terms, levels, _ = np.split(terms * coef.term_factor, edges, axis=-1)
        variables["coef"] = (*DRAW, "term"), self._term_means(terms)
        if coef.levels.names:
            variables["level_coef"] = (*DRAW, "level_term"), levels
        if moderators > 1:
            moderation = means[..., : coef.n_random, 1:]
            variables["coef_moderation"] = (*DRAW, "random_term", "trait"), moderation
        if len(coef.latent):
            variables |= self._latent_classes(population, parts["latent_share"])
        variables |= self._error_processes(parts)
        errors = errors * np.outer(coef.error_factor, coef.error_factor)
        between = to_user @ unpack_lower(parts["unit_cov"], len(to_user)) @ to_user.T
        variables["error_cov"] = symmetric("equation", errors, "covariance")
        variables["between_cov"] = symmetric(
            "varying", (between + between.swapaxes(-1, -2)) / 2, "covariance"
        )
        variables["stage_share"] = (*DRAW, "stage"), parts["stage_share"]
        variables["kernel_draws"] = (*DRAW, "kernel_value"), draws
        dataset = self._dataset(variables).assign_attrs(period=self.obs.calendar.period)
        if moderators == 1:
            return dataset
        centre = np.append(1, coef.moderators.centre[1:])
        return dataset.assign_coords(moderator_mean=("moderator", centre))

    def _term_means(self, ordered: Floats) -> Floats:
        """The common coefficients and the random ones' means, in the formulas' order."""
        coef = self.coef
        means = np.zeros((*ordered.shape[:-1], len(coef.term_names)))
        means[..., coef.order] = ordered
        means[..., 0] += coef.outcome.centre[0] - means @ coef.terms.centre
        return means

    def _error_processes(self, parts: dict[str, Floats]) -> Variables:
        names = {"autocorrelation": "autocorrelation", "variance_spread": "unit_spread"}
        variables: Variables = {
            name: (DRAW, parts[part][..., 0]) for name, part in names.items() if parts[part].size
        }
        if self.coef.n_groups:
            spread = self.coef.outcome.spread
            variables["shock_sd"] = DRAW, parts["shock_process"][..., 0] * spread
            variables["shock_autocorrelation"] = DRAW, parts["shock_process"][..., 1]
        return variables

    def _latent_classes(self, population: Floats, share: Floats) -> Variables:
        coef, dims = self.coef, (*DRAW, "latent_moderator")
        centre, spread = (part[coef.latent] for part in coef.moderators)
        classes = population[..., coef.first_latent :]
        gap = np.diagonal(classes[..., len(coef.moderator_names) :, :], axis1=-2, axis2=-1)
        return {
            "latent_intercept": (dims, centre + spread * (classes[..., 0, :] - gap / 2)),
            "latent_gap": (dims, spread * gap),
            "latent_share": (dims, share),
        }

    def _dataset(self, variables: Variables) -> xr.Dataset:
        coef = self.coef
        labels: dict[str, Any] = {
            "stage": np.arange(coef.changepoints + 1),
            "changepoint": np.arange(1, coef.changepoints + 1),
            "moderator": coef.moderator_names,
            "trait": coef.moderator_names[1:],
            "latent_moderator": coef.latent_names,
            "instrument": coef.instrument_names,
            "term": coef.term_names,
            "level_term": coef.levels.names,
            "random_term": coef.random_names,
            "unit": self.obs.units.rename("unit"),
            **dict.fromkeys(["equation", "equation_2"], coef.equation_names),
            **dict.fromkeys(["varying", "varying_2"], coef.value_names),
        }
        dataset = xr.Dataset(variables)
        return dataset.assign_coords({dim: labels[dim] for dim in labels if dim in dataset.dims})

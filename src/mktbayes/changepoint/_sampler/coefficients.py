"""The coefficients as the sampler holds them: their order, their names and their scale.

The sampler works on standardised data. A unit's *values* are its random terms' coefficients (the
intercept first), its effects, its response times, any level of its dose, and then its moderators
that have a latent instrument. Its *traits* are the constant, its moderators and then those latent
instruments. The *population* is the matrix of coefficients in the regression of values on traits.
"""

from dataclasses import dataclass

import numpy as np

from mktbayes._utils.errors import DataError
from mktbayes._utils.types import Bools, Floats, Ints
from mktbayes.changepoint._data.levels import level_terms
from mktbayes.changepoint._data.observations import Observations
from mktbayes.changepoint._data.specification import Specification
from mktbayes.panel import (
    INTERCEPT,
    Design,
    Scaling,
    find_redundant,
    find_scaling,
    standardise,
    standardise_columns,
)
from mktbayes.results import triangle

# Two rows of a unit have one difference, which cannot tell an autocorrelation or the unit's own
# variance from its intercept. A variance for each period needs some more. The longest unit decides.
ROWS_FOR_ROBUST, ROWS_FOR_SKEWS = 3, 5


@dataclass(frozen=True)
class Coefficients:
    """Each `Scaling` but the outcome's has a first entry for the constant.

    Each `*_factor` multiplies a quantity on the sampler's scale to give it in the user's units.
    """

    term_names: list[str]  # in the formulas' order, as is `terms`
    order: Ints  # the sampler's terms, the random ones first; any left out is fixed at zero
    n_random: int
    instrument_names: list[str]
    moderator_names: list[str]
    latent: Ints  # which moderators have a latent instrument
    changepoints: int
    times: int  # response times for each unit: none if the delays are given
    outcome: Scaling
    dose_spread: float  # the root mean square of the positive doses
    terms: Scaling
    instruments: Scaling
    moderators: Scaling
    levels: Design  # unit x term, centred and standardised. They follow the formula's terms
    level_spread: Floats
    dose_levels: bool  # whether each unit has its own intercept in the dose's equation
    robust: bool
    n_skews: int  # periods that have their own variance and skew
    n_groups: int
    reports_average: bool  # all but the paper's model, whose stored draws have no place for it

    @property
    def n_terms(self) -> int:
        """The design's columns before the instruments."""
        return len(self.order) + len(self.levels.names) + self.n_skews

    @property
    def n_linear(self) -> int:
        """The values that the outcome is linear in: random coefficients and effects."""
        return self.n_random + self.changepoints + 1

    @property
    def n_varying(self) -> int:
        """Those and the response times."""
        return self.n_linear + self.times

    @property
    def first_latent(self) -> int:
        """Among the values, after any level of the dose."""
        return self.n_varying + self.dose_levels

    @property
    def n_reported(self) -> int:
        """In a draw of one unit: those values, its delays, its latent instruments and error sd."""
        return self.first_latent + self.changepoints + len(self.latent) + self.robust

    @property
    def equation_names(self) -> list[str]:
        return ["outcome", "dose"] if self.instrument_names else ["outcome"]

    @property
    def random_names(self) -> list[str]:
        return [self.term_names[j] for j in self.order[: self.n_random]]

    @property
    def latent_names(self) -> list[str]:
        return [self.moderator_names[j] for j in self.latent]

    @property
    def value_names(self) -> list[str]:
        return [
            *(f"coef:{name}" for name in self.random_names),
            *(f"effect:{k}" for k in range(self.changepoints + 1)),
            *(f"response_time:{k + 1}" for k in range(self.times)),
            *["dose_level"] * self.dose_levels,
            *(f"moderator:{name}" for name in self.latent_names),
        ]

    @property
    def population_shape(self) -> tuple[int, int]:
        """trait x value."""
        return len(self.moderator_names) + len(self.latent), self.first_latent + len(self.latent)

    @property
    def term_factor(self) -> Floats:
        """For each term, in the sampler's order, and for each level term and skew."""
        spread = [self.terms.spread[self.order], self.level_spread, np.ones(self.n_skews)]
        return self.outcome.spread / np.concatenate(spread)

    @property
    def term_offset(self) -> Floats:
        """Centring a term adds this (its mean / sd) times its coefficient to the intercept."""
        offset = (self.terms.centre / self.terms.spread)[self.order]
        return np.append(offset, np.zeros(self.n_terms - len(offset)))

    @property
    def value_factor(self) -> Floats:
        return np.concatenate(
            [
                self.term_factor[: self.n_random],
                np.repeat(self.outcome.spread / self.dose_spread, self.changepoints + 1),
                np.ones(self.times),
                [self.dose_spread] * self.dose_levels,
                self.moderators.spread[self.latent],
            ]
        )

    @property
    def error_factor(self) -> Floats:
        return np.append(self.outcome.spread, [self.dose_spread] * bool(self.instrument_names))

    @property
    def first_stage_factor(self) -> Floats:
        return self.dose_spread / self.instruments.spread[: len(self.instrument_names)]

    @property
    def draw_sizes(self) -> dict[str, int]:
        """The parts of one draw of the population, in the order that the kernel writes them."""
        traits, values = self.population_shape
        errors = len(self.error_factor)
        return {
            "common": self.n_terms - self.n_random,
            "first_stage": len(self.instrument_names),
            "population": traits * values,
            "latent_share": len(self.latent),
            "error_cov": triangle(errors),
            "unit_cov": triangle(values),
            "stage_share": self.changepoints + 1,
            "average_effect": self.reports_average,
            "unit_spread": self.robust,
            "autocorrelation": self.robust,
            "period_spread": bool(self.n_skews),
            "period_weight": self.n_skews,
            "shock_process": 2 * bool(self.n_groups),  # the typical sd, and the autocorrelation
            "group_sd": self.n_groups,
        }

    def split(self, draws: Floats) -> dict[str, Floats]:
        """The parts of `draw_sizes`, from the last axis of the kernel's draws."""
        edges = np.cumsum(list(self.draw_sizes.values()))[:-1]
        return dict(zip(self.draw_sizes, np.split(draws, edges, axis=-1), strict=True))

    def design(self, obs: Observations) -> Floats:
        """Standardised: the terms in the sampler's order, level terms, the skews' dummies, the
        instruments, the dose and the outcome."""
        parts = [standardise(obs.terms.values, self.terms)[:, self.order]]
        parts.append(self.levels.values[obs.unit])
        parts.append(
            (obs.error_period[:, None] == np.arange(self.n_skews)) & (obs.gaps[:, None] > 0)
        )
        if obs.instruments:
            parts.append(standardise(obs.instruments.values, self.instruments))
        outcome = (obs.response - self.outcome.centre) / self.outcome.spread
        return np.column_stack([*parts, obs.dose / self.dose_spread, outcome])


def arrange_coefficients(spec: Specification, obs: Observations, centre: bool) -> Coefficients:
    """Orders and scales the coefficients.

    If `centre` is False only the moderators are centred, so that a prior on an intercept applies to
    the intercept of the data as given.
    """

    def scaling(values: Floats, centre: bool) -> Scaling:
        found = find_scaling(values)
        return Scaling(found.centre * centre, found.spread).with_constant()

    for design in (obs.terms, obs.instruments, obs.moderators):
        if design:
            design.check_names()
    random = np.array([True, *(term in spec.random for term in obs.terms.terms)])
    outcome = find_scaling(obs.response[:, None])
    positive = obs.dose[obs.dose > 0]
    instruments = obs.instruments.values if obs.instruments else np.empty((0, 0))
    longest = int(np.bincount(obs.unit).max())
    levels = level_terms(spec, obs)
    level_centre, level_spread = find_scaling(levels.values)
    return Coefficients(
        term_names=[INTERCEPT, *obs.terms.names],
        order=_order_terms(obs, random),
        n_random=int(random.sum()),
        instrument_names=[INTERCEPT, *obs.instruments.names] if obs.instruments else [],
        moderator_names=[INTERCEPT, *obs.moderators.names],
        latent=_find_latent(spec, obs),
        changepoints=spec.changepoints,
        times=spec.times,
        outcome=Scaling(outcome.centre * centre, outcome.spread),
        dose_spread=float(positive.max() * np.sqrt(np.mean((positive / positive.max()) ** 2))),
        terms=scaling(obs.terms.values, centre),
        instruments=scaling(instruments, centre),
        moderators=scaling(obs.moderators.values, True),
        levels=levels._replace(values=(levels.values - level_centre) / level_spread),
        level_spread=level_spread,
        dose_levels=spec.correlated_levels and obs.instruments is not None,
        robust=spec.robust and longest >= ROWS_FOR_ROBUST,
        n_skews=int(obs.error_period.max() + 1) * (spec.robust and longest >= ROWS_FOR_SKEWS),
        n_groups=len(obs.group.labels) if obs.group else 0,
        reports_average=spec.correlated_levels or spec.robust or obs.group is not None,
    )


def _order_terms(obs: Observations, random: Bools) -> Ints:
    """The terms' positions, the random ones first.

    It omits a dummy that only the random terms make redundant, as a trend does the last year's.
    """
    order, terms = np.argsort(~random, kind="stable"), standardise_columns(obs.terms.values)
    gram = terms.T @ terms

    def redundant(columns: Ints) -> set[int]:
        return {columns[j] for j, _ in find_redundant(gram[np.ix_(columns, columns)])}

    newly_redundant = redundant(order) - redundant(np.append(0, np.flatnonzero(~random)))
    dummies = [
        j
        for j in newly_redundant
        if not random[j] and obs.terms.terms.count(obs.terms.terms[j - 1]) > 1
    ]
    return order[~np.isin(order, dummies)]


def _find_latent(spec: Specification, obs: Observations) -> Ints:
    """The positions, among the traits, of the moderators with a latent instrument."""
    columns = [j for j, term in enumerate(obs.moderators.terms) if term in spec.latent]
    for j in columns:
        if len(np.unique(obs.moderators.values[:, j])) <= 2:
            raise DataError(
                f"The moderator {obs.moderators.names[j]!r} takes two values at most, so two "
                "latent classes would explain it exactly. A latent instrument needs a continuous "
                "moderator: take this one out of latent_instruments=."
            )
    return 1 + np.array(columns, dtype=np.int64)

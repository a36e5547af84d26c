"""The coefficients as the sampler holds them: their order, their names and their units.

The sampler sees standardised data. A unit's *values* are its random terms' coefficients (the
intercept first), its effects, its response times and then its moderators that have a latent
instrument. Its *traits* are the constant, its moderators and then those latent instruments.
"""

from dataclasses import dataclass

import numpy as np

from mktbayes._utils.errors import DataError
from mktbayes._utils.types import Bools, Floats, Ints
from mktbayes.changepoint._data.observations import Observations
from mktbayes.changepoint._data.specification import Specification
from mktbayes.panel import (
    INTERCEPT,
    Scaling,
    find_redundant,
    find_scaling,
    self_standardised,
    standardise,
)
from mktbayes.results import triangle


@dataclass(frozen=True)
class Coefficients:
    """Each scaling but the outcome's has a first entry for the constant."""

    term_names: list[str]  # in the formulas' order, as is `terms`
    order: Ints  # of the terms in the sampler: the random ones first. The rest are held at zero
    n_random: int
    instrument_names: list[str]
    moderator_names: list[str]
    latent: Ints  # which moderators have a latent instrument
    changepoints: int
    times: int
    outcome: Scaling
    dose_spread: float
    terms: Scaling
    instruments: Scaling
    moderators: Scaling

    @property
    def n_linear(self) -> int:
        return self.n_random + self.changepoints + 1

    @property
    def n_varying(self) -> int:
        return self.n_linear + self.times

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
            *(f"moderator:{name}" for name in self.latent_names),
        ]

    @property
    def population_shape(self) -> tuple[int, int]:
        return len(self.moderator_names) + len(self.latent), self.n_varying + len(self.latent)

    @property
    def term_factor(self) -> Floats:
        """From the sampler's units to the user's, in the sampler's order."""
        return self.outcome.spread / self.terms.spread[self.order]

    @property
    def term_offset(self) -> Floats:
        """What each coefficient, in the sampler's order, adds to the intercept by being centred."""
        return (self.terms.centre / self.terms.spread)[self.order]

    @property
    def value_factor(self) -> Floats:
        return np.concatenate(
            [
                self.term_factor[: self.n_random],
                np.repeat(self.outcome.spread / self.dose_spread, self.changepoints + 1),
                np.ones(self.times),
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
            "common": len(self.order) - self.n_random,
            "first_stage": len(self.instrument_names),
            "population": traits * values,
            "latent_share": len(self.latent),
            "error_cov": triangle(errors),
            "unit_cov": triangle(values),
            "stage_share": self.changepoints + 1,
        }

    def split(self, draws: Floats) -> dict[str, Floats]:
        """Along the last axis."""
        edges = np.cumsum(list(self.draw_sizes.values()))[:-1]
        return dict(zip(self.draw_sizes, np.split(draws, edges, axis=-1), strict=True))

    def design(self, seen: Observations) -> Floats:
        """Standardised: the terms in the sampler's order, the instruments, dose and outcome."""
        parts = [standardise(seen.terms.values, self.terms)[:, self.order]]
        if seen.instruments:
            parts.append(standardise(seen.instruments.values, self.instruments))
        outcome = (seen.response - self.outcome.centre) / self.outcome.spread
        return np.column_stack([*parts, seen.dose / self.dose_spread, outcome])


def arrange_coefficients(spec: Specification, seen: Observations, centre: bool) -> Coefficients:
    """Unless `centre`, only the moderators are centred, so that intercepts keep their meaning."""

    def scaling(values: Floats, centre: bool) -> Scaling:
        found = find_scaling(values)
        return Scaling(found.centre * centre, found.spread).with_constant()

    for design in (seen.terms, seen.instruments, seen.moderators):
        if design:
            design.check_names()
    random = np.array([True, *(term in spec.random for term in seen.terms.terms)])
    outcome = find_scaling(seen.response[:, None])
    positive = seen.dose[seen.dose > 0]
    instruments = seen.instruments.values if seen.instruments else np.empty((0, 0))
    return Coefficients(
        term_names=[INTERCEPT, *seen.terms.names],
        order=_order_terms(seen, random),
        n_random=int(random.sum()),
        instrument_names=[INTERCEPT, *seen.instruments.names] if seen.instruments else [],
        moderator_names=[INTERCEPT, *seen.moderators.names],
        latent=_find_latent(spec, seen),
        changepoints=spec.changepoints,
        times=spec.times,
        outcome=Scaling(outcome.centre * centre, outcome.spread),
        dose_spread=float(positive.max() * np.sqrt(np.mean((positive / positive.max()) ** 2))),
        terms=scaling(seen.terms.values, centre),
        instruments=scaling(instruments, centre),
        moderators=scaling(seen.moderators.values, True),
    )


def _order_terms(seen: Observations, random: Bools) -> Ints:
    """Leaves out a dummy that only random terms make redundant, as a trend does the last year's."""
    order, terms = np.argsort(~random, kind="stable"), self_standardised(seen.terms.values)
    gram = terms.T @ terms

    def redundant(columns: Ints) -> set[int]:
        return {columns[j] for j, _ in find_redundant(gram[np.ix_(columns, columns)])}

    spare = redundant(order) - redundant(np.append(0, np.flatnonzero(~random)))
    dummies = [
        j for j in spare if not random[j] and seen.terms.terms.count(seen.terms.terms[j - 1]) > 1
    ]
    return order[~np.isin(order, dummies)]


def _find_latent(spec: Specification, seen: Observations) -> Ints:
    columns = [j for j, term in enumerate(seen.moderators.terms) if term in spec.latent]
    for j in columns:
        if len(np.unique(seen.moderators.values[:, j])) <= 2:
            raise DataError(
                f"The moderator {seen.moderators.names[j]!r} takes two values at most, so two "
                "latent classes would explain it exactly. A latent instrument needs a continuous "
                "moderator: take this one out of latent_instruments=."
            )
    return 1 + np.array(columns, dtype=np.int64)

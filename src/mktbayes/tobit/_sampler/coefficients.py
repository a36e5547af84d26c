"""The list of coefficients: their order in the sampler, their names and their scales."""

from dataclasses import dataclass

import numpy as np

from mktbayes._utils.types import Bools, Floats, Ints
from mktbayes.panel import Scaling, find_scaling
from mktbayes.tobit._data.observations import Observations
from mktbayes.tobit._data.specification import Specification


@dataclass(frozen=True)
class Coefficients:
    """Arrays with an entry for each coefficient: intercepts, random slopes, then common slopes.

    Within each of the three, the selection equation's come first. Under scaled priors, terms are
    divided by their standard deviation. They are never centred: intercepts and slopes vary
    independently across units, so moving a term's zero would change the model.
    """

    names: np.ndarray  # of the term; "Intercept" for an intercept
    outcome: Bools  # whether it is in the outcome equation
    store: Ints  # of an intercept, and -1 for a slope
    column: Ints  # its place in the formulas' order: selection intercepts and terms, then outcome
    terms: Scaling  # the term's mean and sd in the data; 0 and 1 for an intercept
    n_random: int  # this many of the first coefficients vary across units
    response: Scaling  # the outcome's mean and sd over the visits, as arrays of one entry
    moderator_names: list[str]
    moderators: Scaling  # each moderator's mean and sd over the units
    scaled: bool  # whether the priors apply to standardised data

    @property
    def n_intercepts(self) -> int:
        return int((self.store >= 0).sum())

    @property
    def n_population(self) -> int:
        """The number of mean coefficients, plus that of the moderators' effects."""
        return len(self.names) + self.n_random * len(self.moderator_names)

    def sampler_scaling(self, scaling: Scaling) -> Scaling:
        """The scaling that sampling uses: `scaling`, or the identity if priors are unscaled."""
        if self.scaled:
            return scaling
        return Scaling(np.zeros_like(scaling.centre), np.ones_like(scaling.spread))

    @property
    def user_scaling(self) -> Scaling:
        """A coefficient in the user's units is centre + spread * the sampler's."""
        centre, spread = self.sampler_scaling(self.response)
        return Scaling(
            np.where(self.outcome & (self.store >= 0), centre, 0),
            np.where(self.outcome, spread, 1) / self.sampler_scaling(self.terms).spread,
        )

    def intercepts_at(self, centre: Floats) -> Floats:
        """The matrix that replaces each intercept by the linear predictor at terms = `centre`.

        It multiplies a vector of the sampler's coefficients, and leaves the slopes as they are.
        """
        same_equation = self.outcome[:, None] == self.outcome
        shift: Floats = (self.store >= 0)[:, None] * same_equation * centre
        return np.eye(len(centre)) + shift / self.sampler_scaling(self.terms).spread


def arrange_coefficients(spec: Specification, observed: Observations, scaled: bool) -> Coefficients:
    """List the coefficients in the formulas' order, and sort them into the three groups."""
    intercept, random_slope, common_slope = range(3)
    entries: list[tuple[int, str, bool, int, float, float]] = []
    for outcome, design in [(False, observed.selection), (True, observed.outcome)]:
        if design is not None:
            entries += [
                (intercept, "Intercept", outcome, s, 0, 1) for s in range(len(observed.stores))
            ]
            for name, term, centre, spread in zip(
                design.names, design.terms, *find_scaling(design.values), strict=True
            ):
                group = random_slope if term in (spec.random or ()) else common_slope
                entries.append((group, name, outcome, -1, centre, spread))
    column = np.argsort([entry[0] for entry in entries], kind="stable")
    groups, names, outcomes, stores, centres, spreads = (
        np.array(values)[column] for values in zip(*entries, strict=True)
    )
    return Coefficients(
        names=names,
        outcome=outcomes,
        store=stores,
        column=column,
        terms=Scaling(centres.astype(float), spreads.astype(float)),
        n_random=0 if spec.random is None else int((groups != common_slope).sum()),
        response=find_scaling(observed.response[:, None] if observed.outcome else np.zeros((1, 1))),
        moderator_names=observed.moderators.names,
        moderators=find_scaling(observed.moderators.values),
        scaled=scaled,
    )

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

    Within each of the three, the selection equation's come first. Terms are divided by their
    spread, but not centred: intercepts and slopes vary independently across units, so moving a
    term's zero would change the model.
    """

    names: np.ndarray  # of the term; "Intercept" for an intercept
    outcome: Bools  # whether in the outcome equation
    store: Ints  # of an intercept, and -1 for a slope
    column: Ints  # in the formulas: selection intercepts and terms, then the outcome's
    terms: Scaling  # of the data; an intercept has centre 0 and spread 1
    n_random: int
    response: Scaling  # of the data, one entry
    moderator_names: list[str]
    moderators: Scaling  # of the data
    scaled: bool

    @property
    def n_intercepts(self) -> int:
        return int((self.store >= 0).sum())

    @property
    def n_population(self) -> int:
        return len(self.names) + self.n_random * len(self.moderator_names)

    def applied(self, scaling: Scaling) -> Scaling:
        """What is taken off the data before sampling: `scaling`, or under fixed priors nothing."""
        if self.scaled:
            return scaling
        return Scaling(np.zeros_like(scaling.centre), np.ones_like(scaling.spread))

    @property
    def to_user(self) -> Scaling:
        """A coefficient in the user's units is centre + spread * the sampler's."""
        centre, spread = self.applied(self.response)
        return Scaling(
            np.where(self.outcome & (self.store >= 0), centre, 0),
            np.where(self.outcome, spread, 1) / self.applied(self.terms).spread,
        )

    def at_centre(self, centre: Floats) -> Floats:
        """The matrix that turns each intercept into the index where the terms equal `centre`."""
        same_equation = self.outcome[:, None] == self.outcome
        shift: Floats = (self.store >= 0)[:, None] * same_equation * centre
        return np.eye(len(centre)) + shift / self.applied(self.terms).spread


def arrange_coefficients(spec: Specification, seen: Observations, scaled: bool) -> Coefficients:
    entries: list[tuple[int, str, bool, int, float, float]] = []
    for outcome, design in [(False, seen.selection), (True, seen.outcome)]:
        if design is not None:
            entries += [(0, "Intercept", outcome, s, 0, 1) for s in range(len(seen.stores))]
            for name, term, centre, spread in zip(
                design.names, design.terms, *find_scaling(design.values), strict=True
            ):
                group = 1 if term in (spec.random or ()) else 2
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
        n_random=0 if spec.random is None else int((groups < 2).sum()),
        response=find_scaling(seen.response[:, None] if seen.outcome else np.zeros((1, 1))),
        moderator_names=seen.moderators.names,
        moderators=find_scaling(seen.moderators.values),
        scaled=scaled,
    )

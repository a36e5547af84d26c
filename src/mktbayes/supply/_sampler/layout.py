"""What the sampler needs of either supply model's layout.

A "point" is a vector of a model's unconstrained parameters. The files in
src/_core/models/supply/ list what each model's point holds.
"""

from typing import Protocol, Self

import numpy as np

from mktbayes._utils.types import Bools, Floats
from mktbayes.sampling import bundle_units, by_lane


class Layout(Protocol):
    """A model bound to rows of values: each row's response, then what that is conditioned on."""

    @property
    def n_parameters(self) -> int:
        """The length of a point."""

    @property
    def n_derived(self) -> int:
        """How many values the kernel reports after the point, in each draw."""

    @property
    def n_unit_values(self) -> int: ...

    @property
    def has_supply(self) -> bool: ...

    def rough_posterior(self) -> tuple[Floats, Floats]:
        """A first guess at the posterior's mean, and at the Cholesky factor of its covariance."""

    def mode_starts(self) -> list[Floats]:
        """A point near each mode, if the posterior may have several."""

    def with_rows(self, values: Floats, observed: Bools) -> Self:
        """The same parameterisation on other rows. `observed` marks the responses that count."""

    def without_demand(self) -> Self:
        """The supply side alone: without the responses, and the parameters that only they need."""

    def without_supply(self) -> Self:
        """A story's baseline: its demand equation, latent variables and constraints alone."""

    def log_prior_mass(self) -> float:
        """The log of the prior probability of the constraints, which the density leaves out."""

    def parameters(self, draws: Floats) -> dict[str, Floats]:
        """The user's parameters by name, from draws whose values run along the last axis."""


def bundle_rows(flags: list[Bools], columns: Floats) -> Floats:
    """bundle x column x lane: the flags as 0 or 1, and then `columns`, which is row x column.

    The lanes that pad the last bundle have flags of 0. Otherwise they repeat the last row, so that
    the kernel computes nothing extreme in them.
    """
    row_at = bundle_units(np.arange(len(columns)))
    padded_flags = by_lane(np.column_stack(flags).astype(float), row_at)
    padded_columns = by_lane(columns, np.where(row_at < 0, len(columns) - 1, row_at))
    return np.ascontiguousarray(np.concatenate([padded_flags, padded_columns], axis=1))

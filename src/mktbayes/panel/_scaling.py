"""Centres and spreads, which make the default priors free of the units of measure."""

from typing import NamedTuple

import numpy as np

from mktbayes._utils.types import Bools, Floats

ROUNDING = 1e-14


class Scaling(NamedTuple):
    centre: Floats
    spread: Floats

    def with_constant(self) -> "Scaling":
        """With a first entry that leaves a constant column as it is."""
        return Scaling(np.append(0, self.centre), np.append(1, self.spread))


def varies(values: Floats) -> Bools:
    """Whether each column moves by more than rounding does: 0.1 + 0.2 counts as 0.3."""
    low, high = values.min(axis=0), values.max(axis=0)
    return np.asarray(high / 2 - low / 2 > ROUNDING * np.maximum(high, -low))


def find_scaling(values: Floats) -> Scaling:
    """Each column's mean and standard deviation. A constant column has a spread of one."""
    centre, spread = np.zeros(values.shape[1]), np.ones(values.shape[1])
    for j, column in enumerate(map(np.ascontiguousarray, values.T)):
        if not varies(column):
            centre[j] = column[0]
        else:
            size = np.abs(column).max()  # so that squares neither overflow nor vanish
            scaled = column / size
            centre[j], spread[j] = size * scaled.mean(), size * scaled.std()
    return Scaling(centre, spread)


def with_constant(values: Floats) -> Floats:
    return np.column_stack([np.ones(len(values)), values])


def standardise(values: Floats, scaling: Scaling) -> Floats:
    """With the constant as a first column."""
    return (with_constant(values) - scaling.centre) / scaling.spread


def self_standardised(values: Floats) -> Floats:
    """Likewise, by their own means and spreads."""
    centre, spread = find_scaling(values)
    return with_constant((values - centre) / spread)

"""Standardising columns, so that the default priors do not depend on the units of measure."""

from typing import NamedTuple

import numpy as np

from mktbayes._utils.types import Bools, Floats

ROUNDING = 1e-14  # relative differences below this are taken for rounding error


class Scaling(NamedTuple):
    """For each column, original = centre + spread * standardised."""

    centre: Floats
    spread: Floats

    def with_constant(self) -> "Scaling":
        """With a first entry that leaves a constant column as it is."""
        return Scaling(np.append(0, self.centre), np.append(1, self.spread))


def varies(values: Floats) -> Bools:
    """Whether each column varies by more than rounding error: 0.1 + 0.2 counts as 0.3."""
    low, high = values.min(axis=0), values.max(axis=0)
    return np.asarray(high / 2 - low / 2 > ROUNDING * np.maximum(high, -low))


def find_scaling(values: Floats) -> Scaling:
    """Each column's mean and standard deviation. A constant column has a spread of one."""
    centre, spread = np.zeros(values.shape[1]), np.ones(values.shape[1])
    scratch = np.empty(len(values))
    for j, column in enumerate(map(np.ascontiguousarray, values.T)):
        ends = np.array([column.min(), column.max()])
        if not varies(ends):
            centre[j] = column[0]
        else:
            largest = np.abs(ends).max()  # so that squares neither overflow nor vanish
            scaled = np.divide(column, largest, out=scratch)
            mean = scaled.mean()
            np.square(np.subtract(scaled, mean, out=scratch), out=scratch)
            centre[j], spread[j] = largest * mean, largest * np.sqrt(scratch.mean())
    return Scaling(centre, spread)


def with_constant(values: Floats) -> Floats:
    """Add a first column of ones."""
    return np.column_stack([np.ones(len(values)), values])


def standardise(values: Floats, scaling: Scaling) -> Floats:
    """Add a first column of ones, and apply `scaling`, which has an entry for that column."""
    return (with_constant(values) - scaling.centre) / scaling.spread


def standardise_columns(values: Floats) -> Floats:
    """Standardise by the columns' own means and spreads, and add a first column of ones."""
    centre, spread = find_scaling(values)
    return with_constant((values - centre) / spread)

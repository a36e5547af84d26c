"""Centres and spreads, which make the default priors free of the units of measure."""

from typing import NamedTuple

import numpy as np

from mktbayes._types import Floats


class Scaling(NamedTuple):
    centre: Floats
    spread: Floats


def find_scaling(values: Floats) -> Scaling:
    """Each column's mean and standard deviation. A constant column has a spread of one."""
    centre, spread = np.zeros(values.shape[1]), np.ones(values.shape[1])
    for j, column in enumerate(values.T):
        if column.min() == column.max():
            centre[j] = column[0]
        else:
            size = np.abs(column).max()  # so that squares neither overflow nor vanish
            centre[j], spread[j] = size * (column / size).mean(), size * (column / size).std()
    return Scaling(centre, spread)

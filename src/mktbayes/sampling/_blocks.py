"""Blocks of units, each with its own stream. They depend on the data alone, never on the cores."""

import numpy as np

from mktbayes._utils.types import Ints

STEPS_A_BLOCK = 200  # at least
MOST_BLOCKS = 64
MOST_BLOCK_SUMS = 2_000_000  # each block has a matrix over the population's coefficients


def find_blocks(first_step: Ints, n_population: int) -> Ints:
    """Each block's first bundle, given each bundle's first step: a power of two, about equal."""
    most = np.clip(MOST_BLOCK_SUMS // n_population**2, 4, MOST_BLOCKS)
    blocks = 2 ** int(np.log2(np.clip(first_step[-1] // STEPS_A_BLOCK, 1, most)))
    edges = np.searchsorted(first_step, np.linspace(0, first_step[-1], blocks + 1))
    return np.unique(edges).astype(np.int64)

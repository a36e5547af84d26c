"""A chain's counters, and its draws and running moments of the units' parameters."""

import numpy as np

from mktbayes._core import cache_aligned_copy
from mktbayes._utils.types import Floats, Ints
from mktbayes.sampling._settings import Settings


class Record:
    """Arrays that the kernel updates in place, through _core/mcmc/chain.pxd.

    `unit_draws` (draw x value) holds every 2^k-th draw, and k grows whenever it is full.
    `unit_mean` and `unit_squares`, the sum of squares about that mean, cover all draws.
    """

    def __init__(self, settings: Settings, n_unit_values: int) -> None:
        self.tune = settings.tune
        self.thin = settings.thin
        # Sweeps done, draws kept, rows of `unit_draws` in use, and the stride 2^k between those.
        self.clock = cache_aligned_copy(np.array([0, 0, 0, 1], dtype=np.int64))
        self.unit_draws = np.empty((min(settings.unit_draws, settings.draws), n_unit_values))
        self.unit_mean: Floats = cache_aligned_copy(np.zeros(n_unit_values))
        self.unit_squares: Floats = cache_aligned_copy(np.zeros(n_unit_values))

    @property
    def sweeps(self) -> int:
        return int(self.clock[0])

    @property
    def draws(self) -> int:
        return int(self.clock[1])

    @property
    def unit_draw_numbers(self) -> Ints:
        """The population draw that each stored row of `unit_draws` goes with."""
        return np.arange(self.clock[2]) * int(self.clock[3])

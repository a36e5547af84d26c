"""One chain, and what a family must supply to have it run."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from mktbayes._core import STREAM_WORDS, cache_aligned_copy
from mktbayes._utils.errors import SamplingError
from mktbayes._utils.types import Floats
from mktbayes.sampling._record import Record
from mktbayes.sampling._settings import Settings

State = dict[str, NDArray[Any]]
BUFFER_VALUES = 500_000  # numbers in a buffered chain's `draws`


class Kernel(Protocol):
    """A family's compiled sweep, bound to one chain's arrays."""

    def advance(self, sweeps: int, out: Floats) -> tuple[str, int] | None:
        """Run whole sweeps, and write the kept draws to `out` (draw x value).

        Returns None, or after a bad number the step that failed and the unit (-1 if there is none).
        """


class Sampler(Protocol):
    """A model bound to its data. Chains share it, and nothing changes it."""

    @property
    def n_streams(self) -> int:
        """How many random streams the kernel uses."""

    @property
    def n_population_values(self) -> int:
        """The length of one draw of the population's parameters."""

    @property
    def n_unit_values(self) -> int:
        """The length of one draw of all the units' parameters."""

    def start(self, rng: np.random.Generator) -> State:
        """A dispersed first state. `Chain` adds the random streams, as "streams"."""

    def open(self, state: State, record: Record, threads: int) -> Kernel:
        """A kernel that updates `state` and `record` in place, and remembers nothing else."""

    def name_unit(self, unit: int) -> str:
        """The unit as an error message should name it, such as "household=105"."""


def _keyed_seed(seed: int, chain: int, block: int) -> np.random.SeedSequence:
    # Not SeedSequence.spawn, whose result depends on how often it was called before.
    return np.random.SeedSequence(seed, spawn_key=(chain, block))


class Chain:
    """One chain, held as plain arrays: `state`, `record` and `draws` (draw x value).

    `draws[0]` is draw number `first_buffered`. A `buffered` chain has room for only some of its
    draws: the caller must store them elsewhere when `draws` is full, and advance `first_buffered`.
    """

    def __init__(
        self, sampler: Sampler, settings: Settings, number: int, buffered: bool = False
    ) -> None:
        self.sampler = sampler
        self.number = number
        start_seed, *block_seeds = (
            _keyed_seed(settings.seed, number, block) for block in range(1 + sampler.n_streams)
        )
        state = sampler.start(np.random.default_rng(start_seed))
        state["streams"] = np.stack(
            [seed.generate_state(STREAM_WORDS, np.uint64) for seed in block_seeds]
        )
        self.state = {name: cache_aligned_copy(values) for name, values in state.items()}
        self.record = Record(settings, sampler.n_unit_values)
        capacity = (
            max(1, BUFFER_VALUES // sampler.n_population_values) if buffered else settings.draws
        )
        self.draws = np.empty((min(capacity, settings.draws), sampler.n_population_values))
        self.first_buffered = 0

    @property
    def buffered_draws(self) -> Floats:
        """The rows of `draws` that are filled."""
        return self.draws[: self.record.draws - self.first_buffered]

    @property
    def sweeps_until_full(self) -> int:
        """How many more sweeps may run before `draws` is full."""
        record = self.record
        return record.tune + (self.first_buffered + len(self.draws)) * record.thin - record.sweeps

    @property
    def arrays(self) -> State:
        """All that the next sweep reads, by the names that checkpoints store. No kept draws."""
        names = ("clock", "unit_mean", "unit_squares")
        return self.state | {f"record.{name}": getattr(self.record, name) for name in names}

    def restore(self, arrays: State) -> None:
        """Continue from saved `arrays`, with an empty buffer of draws."""
        for name, target in self.arrays.items():
            target[...] = arrays[name]
        self.first_buffered = self.record.draws

    def catch_up(self, arrays: State, draws: Floats, unit_draws: Floats) -> None:
        """Take over the state and the new draws of a copy that ran on from here, on a worker."""
        record, first_buffered = self.record, self.first_buffered
        self.draws[len(self.buffered_draws) :][: len(draws)] = draws
        earlier_numbers = record.unit_draw_numbers
        self.restore(arrays)
        self.first_buffered = first_buffered
        # The copy may have thinned the unit draws. Thin ours alike, and append its new ones.
        still_kept = np.flatnonzero(np.isin(earlier_numbers, record.unit_draw_numbers))
        for row, old_row in enumerate(still_kept):
            record.unit_draws[row] = record.unit_draws[old_row]
        record.unit_draws[len(still_kept) :][: len(unit_draws)] = unit_draws

    def open(self, threads: int) -> Kernel:
        return self.sampler.open(self.state, self.record, threads)

    def advance(self, kernel: Kernel, sweeps: int) -> None:
        """Run whole sweeps, and raise `SamplingError` at a bad number."""
        failure = kernel.advance(sweeps, self.draws[len(self.buffered_draws) :])
        if failure:
            step, unit = failure
            at = f" for {self.sampler.name_unit(unit)}" if unit >= 0 else ""
            raise SamplingError(
                f"Chain {self.number} met a bad number in sweep {self.record.sweeps + 1}, while "
                f"{step}{at}. Look for extreme values, for terms or equations that all but repeat "
                "each other, for an outcome that the model fits exactly, and for priors far from "
                "the scale of the data."
            )

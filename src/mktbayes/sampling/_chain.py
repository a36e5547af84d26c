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
BUFFER_VALUES = 500_000


class Kernel(Protocol):
    def advance(self, sweeps: int, out: Floats) -> tuple[str, int] | None:
        """Run whole sweeps, writing kept draws to `out`. On failure: the step, and a unit or -1."""


class Sampler(Protocol):
    """A model bound to its data. Chains share it, and nothing changes it."""

    @property
    def n_streams(self) -> int: ...

    @property
    def n_population_values(self) -> int: ...

    @property
    def n_unit_values(self) -> int: ...

    def start(self, rng: np.random.Generator) -> State:
        """A dispersed first state. The engine adds "streams"."""

    def open(self, state: State, record: Record, threads: int) -> Kernel:
        """A kernel that updates `state` and `record` in place, and remembers nothing else."""

    def name_unit(self, unit: int) -> str: ...


def keyed_seed(seed: int, chain: int, block: int) -> np.random.SeedSequence:
    # Not SeedSequence.spawn, whose result depends on how often it was called before.
    return np.random.SeedSequence(seed, spawn_key=(chain, block))


class Chain:
    """All of a chain, as plain arrays: `state`, `record` and `draws`.

    A `buffered` one has room for few draws. Their keeper takes them, and moves `first_held` on.
    """

    def __init__(
        self, sampler: Sampler, settings: Settings, number: int, buffered: bool = False
    ) -> None:
        self.sampler = sampler
        self.number = number
        first, *blocks = (
            keyed_seed(settings.seed, number, block) for block in range(1 + sampler.n_streams)
        )
        state = sampler.start(np.random.default_rng(first))
        state["streams"] = np.stack(
            [block.generate_state(STREAM_WORDS, np.uint64) for block in blocks]
        )
        self.state = {name: cache_aligned_copy(values) for name, values in state.items()}
        self.record = Record(settings, sampler.n_unit_values)
        most = max(1, BUFFER_VALUES // sampler.n_population_values) if buffered else settings.draws
        self.draws = np.empty((min(most, settings.draws), sampler.n_population_values))
        self.first_held = 0

    @property
    def held(self) -> Floats:
        return self.draws[: self.record.draws - self.first_held]

    @property
    def room(self) -> int:
        """The sweeps until `draws` is full."""
        record = self.record
        return record.tune + (self.first_held + len(self.draws)) * record.thin - record.sweeps

    @property
    def arrays(self) -> State:
        """All that the next sweep reads, which leaves out the stores of draws."""
        own = ("clock", "unit_mean", "unit_squares")
        return self.state | {f"record.{name}": getattr(self.record, name) for name in own}

    def restore(self, arrays: State) -> None:
        """Go on from another's `arrays`, holding none of its draws."""
        for name, target in self.arrays.items():
            target[...] = arrays[name]
        self.first_held = self.record.draws

    def absorb(self, arrays: State, draws: Floats, unit_draws: Floats) -> None:
        """Catch up with a copy that went on from here, given what it added."""
        record, first_held = self.record, self.first_held
        self.draws[len(self.held) :][: len(draws)] = draws
        before = record.unit_draw_numbers
        self.restore(arrays)
        self.first_held = first_held
        survivors = np.flatnonzero(np.isin(before, record.unit_draw_numbers))
        for place, old in enumerate(survivors):
            record.unit_draws[place] = record.unit_draws[old]
        record.unit_draws[len(survivors) :][: len(unit_draws)] = unit_draws

    def open(self, threads: int) -> Kernel:
        return self.sampler.open(self.state, self.record, threads)

    def advance(self, kernel: Kernel, sweeps: int) -> None:
        failure = kernel.advance(sweeps, self.draws[len(self.held) :])
        if failure:
            step, unit = failure
            at = f" for {self.sampler.name_unit(unit)}" if unit >= 0 else ""
            raise SamplingError(
                f"Chain {self.number} met a bad number in sweep {self.record.sweeps + 1}, while "
                f"{step}{at}. Look for extreme values, for terms or equations that all but repeat "
                "each other, for an outcome that the model fits exactly, and for priors far from "
                "the scale of the data."
            )

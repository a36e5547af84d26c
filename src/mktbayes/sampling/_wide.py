"""Sweeping in eight lanes, where the processor has AVX-512.

A chain's state is always held in four, so that checkpoints and workers need not know what kind of
processor made it. It is copied to eight lanes for each call of the kernel, and back.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from mktbayes import _core
from mktbayes._utils.types import Floats, Ints
from mktbayes.sampling._chain import Kernel, Sampler, State
from mktbayes.sampling._record import Record

MAX_PADDING = 1.12  # eight lanes do not pay if they hold more than this times the work of four
LINE = _core.LINE_BYTES // 8


class InLanes(NamedTuple):
    """Whose values a state array holds."""

    kind: str  # shared by the arrays that have the same quantity, for different bundles
    owner: Ints  # the unit or occasion, or -1. It has length 1 on the axes of an owner's values


class LaneSampler(Sampler, Protocol):
    # Whether a spare lane can change how often a loop runs for all lanes, and so their draws.
    spare_lanes_matter: ClassVar[bool]

    @property
    def state_in_lanes(self) -> Mapping[str, InLanes]:
        """The state arrays that depend on the number of lanes, by name."""


class Places(NamedTuple):
    """Where the arrays in eight lanes lie in one buffer, and where the values in four lie there."""

    buffer: Floats  # with starting values, which the spare lanes take at each call
    wide: dict[str, tuple[int, tuple[int, ...]]]  # each array's offset and shape
    narrow: dict[str, tuple[Ints, Ints]]  # flat positions in the array, and in the buffer


@dataclass(frozen=True)
class WideSampler:
    """One model and table, laid out both ways. `narrow` runs only if `wide` cannot."""

    narrow: LaneSampler
    wide: LaneSampler

    @property
    def n_streams(self) -> int:
        return self.narrow.n_streams

    @property
    def n_population_values(self) -> int:
        return self.wide.n_population_values

    @property
    def n_unit_values(self) -> int:
        return self.wide.n_unit_values

    def start(self, rng: np.random.Generator) -> State:
        return self.narrow.start(rng)

    def open(self, state: State, record: Record, threads: int) -> Kernel:
        if _core.most_lanes() == _core.LANES:  # as on a worker of another kind
            return self.narrow.open(state, record, threads)
        return _WideKernel(self, state, record, threads)

    def name_unit(self, unit: int) -> str:
        return self.wide.name_unit(unit)

    @cached_property
    def places(self) -> Places:
        wide, narrow = (one.start(np.random.default_rng(0)) for one in (self.wide, self.narrow))
        wide_lanes, narrow_lanes = self.wide.state_in_lanes, self.narrow.state_in_lanes
        offsets = np.cumsum([0, *(-(-wide[name].size // LINE) * LINE for name in wide_lanes)])
        buffer, arrays = np.zeros(offsets[-1]), {}
        # For each kind, a table of owner x values has the positions. Its last owner is the spare.
        sizes: dict[str, Ints] = {}
        for name, (kind, owner) in wide_lanes.items():
            size = [owner.max(initial=0) + 2, *np.where(_own_axes(owner), wide[name].shape, 1)]
            sizes[kind] = np.maximum(sizes.get(kind, 0), size)
        tables = {kind: np.zeros(size, np.int64) for kind, size in sizes.items()}
        for offset, (name, (kind, owner)) in zip(offsets, wide_lanes.items(), strict=False):
            values, arrays[name] = wide[name], (int(offset), wide[name].shape)
            buffer[offset : offset + values.size] = values.ravel()
            positions = offset + np.arange(values.size).reshape(values.shape)
            tables[kind][_index(owner, values.shape)] = positions
        moves: dict[str, tuple[Ints, Ints]] = {}
        for name, (kind, owner) in narrow_lanes.items():
            at = np.flatnonzero(np.broadcast_to(owner >= 0, narrow[name].shape))
            moves[name] = at, tables[kind][_index(owner, narrow[name].shape)].ravel()[at]
        return Places(buffer, arrays, moves)


def in_most_lanes(narrow: LaneSampler, wide: LaneSampler) -> Sampler:
    """Each block of `wide` needs one of the streams that the state has."""
    return WideSampler(narrow, wide) if wide.n_streams <= narrow.n_streams else narrow


def pays_to_widen(counts: Ints, weights: Ints | int = 1) -> bool:
    """Whether the processor has eight lanes, and would fill them from groups of these sizes."""
    narrow, wide = (
        (weights * -(-counts // lanes)).sum() * lanes for lanes in (_core.LANES, _core.MOST_LANES)
    )
    return _core.most_lanes() > _core.LANES and bool(wide <= MAX_PADDING * narrow)


def _own_axes(owner: Ints) -> list[bool]:
    return [length == 1 for length in owner.shape]


def _index(owner: Ints, shape: tuple[int, ...]) -> tuple[Ints, ...]:
    """Into a table of owner x values, for an array of this shape."""
    grid = np.indices(shape, sparse=True)
    return owner, *(
        at if own else np.zeros((), np.int64)
        for at, own in zip(grid, _own_axes(owner), strict=True)
    )


class _WideKernel:
    def __init__(self, sampler: WideSampler, state: State, record: Record, threads: int) -> None:
        self._state, self._places = state, sampler.places
        self._record, self._one_at_a_time = record, sampler.wide.spare_lanes_matter
        self._buffer = _core.cache_aligned_copy(self._places.buffer)
        wide = {name: x for name, x in state.items() if name not in self._places.narrow}
        wide["streams"] = state["streams"][: sampler.wide.n_streams]
        for name, (offset, shape) in self._places.wide.items():
            wide[name] = self._buffer[offset : offset + np.prod(shape)].reshape(shape)
        self._kernel = sampler.wide.open(wide, record, threads)

    def advance(self, sweeps: int, out: Floats) -> tuple[str, int] | None:
        """The state does not hold the spare lanes. If they matter, each sweep starts them afresh,
        so that the draws do not depend on where a run was interrupted."""
        first = self._record.draws
        for count in [1] * sweeps if self._one_at_a_time else [sweeps]:
            if failure := self._advance(count, out[self._record.draws - first :]):
                return failure
        return None

    def _advance(self, sweeps: int, out: Floats) -> tuple[str, int] | None:
        self._buffer[:] = self._places.buffer
        for name, (at, in_buffer) in self._places.narrow.items():
            self._buffer[in_buffer] = self._state[name].reshape(-1)[at]
        try:
            return self._kernel.advance(sweeps, out)
        finally:
            for name, (at, in_buffer) in self._places.narrow.items():
                self._state[name].reshape(-1)[at] = self._buffer[in_buffer]

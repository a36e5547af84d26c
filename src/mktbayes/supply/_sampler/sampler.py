"""A supply model's density, as the chain engine and the evidence see it."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from mktbayes import _core
from mktbayes._utils.resources import resolve_cores
from mktbayes._utils.threads import map_threads, slices
from mktbayes._utils.types import Bools, Floats
from mktbayes.sampling import (
    Chain,
    Kernel,
    Plan,
    Record,
    Settings,
    State,
    one_blas_thread,
    run_chains,
)

POINTS_A_CALL = 1024
# Its seed is fixed, so that the shapes depend on the data alone and all chains share them.
PILOT = Settings(draws=1, tune=400, thin=1, chains=(), seed=0, unit_draws=0)


class Layout(Protocol):
    """A model bound to rows of values, each the response and then what it is conditioned on."""

    @property
    def size(self) -> int: ...

    @property
    def n_described(self) -> int:
        """The values that the kernel reports after the coordinates."""

    @property
    def n_unit_values(self) -> int: ...

    @property
    def has_supply(self) -> bool: ...

    def guess(self) -> tuple[Floats, Floats]:
        """Roughly, the posterior's centre and a lower root of its covariance."""

    def mode_starts(self) -> list[Floats]:
        """A point in each mode, if there may be several."""

    def with_rows(self, values: Floats, seen: Bools) -> Self:
        """The same coordinates, with the likelihood of other rows. `seen` marks known responses."""

    def supply_alone(self) -> Self:
        """Without the responses, and the coordinates that only they need."""


@dataclass(frozen=True)
class SupplySampler:
    layout: Layout
    mode_centres: Floats
    mode_roots: Floats
    n_streams: int = 1

    @classmethod
    def of(cls, layout: Layout) -> Self:
        """Learns the shape of each mode that the layout expects, by a short run from inside it."""
        size, starts = layout.size, layout.mode_starts()
        centres, roots = np.empty((len(starts), size)), np.empty((len(starts), size, size))
        for number, start in enumerate(starts):
            pilot = Chain(cls(layout, centres[:0], roots[:0]), PILOT, number)
            pilot.state["point"][:] = pilot.state["centre"][:] = start
            pilot.advance(pilot.open(1), PILOT.tune)
            centres[number], roots[number] = pilot.state["centre"], np.tril(pilot.state["root"])
        return cls(layout, centres, roots)

    @property
    def n_population_values(self) -> int:
        return self.layout.size + self.layout.n_described

    @property
    def n_unit_values(self) -> int:
        return self.layout.n_unit_values

    def start(self, rng: np.random.Generator) -> State:
        centre, root = self.layout.guess()
        return {
            "point": centre + 2 * root @ rng.normal(size=len(centre)),
            "centre": centre,
            "root": np.ascontiguousarray(root),
            "moments": np.zeros(1 + len(root) + root.size),
        }

    def open(self, state: State, record: Record, threads: int) -> Kernel:
        return _core.supply.Kernel(self, state, record)

    def name_unit(self, unit: int) -> str:
        return f"row {unit}"


def in_lanes(columns: Floats) -> Floats:
    """From row x column to bundle x column x lane. The last row fills the spare lanes."""
    padded = np.pad(columns, [(0, -len(columns) % _core.LANES), (0, 0)], "edge")
    return np.ascontiguousarray(padded.reshape(-1, _core.LANES, columns.shape[1]).swapaxes(1, 2))


def mask_in_lanes(mask: Bools) -> Floats:
    return np.pad(mask.astype(float), (0, -len(mask) % _core.LANES)).reshape(-1, _core.LANES)


def log_density(layout: Layout, points: Floats, cores: int | None = None) -> Floats:
    flat = np.ascontiguousarray(points).reshape(-1, layout.size)
    out, density = np.empty(len(flat)), _core.supply.Density
    parts = slices(len(flat), POINTS_A_CALL)
    map_threads(
        lambda part: density(layout).fill(flat[part], out[part]), parts, resolve_cores(cores)
    )
    return np.where(np.isnan(out), -np.inf, out).reshape(points.shape[:-1])


def log_demand(layout: Layout, values: Floats, points: Floats, cores: int | None = None) -> Floats:
    """The log likelihood of some rows' responses, given the rest of those rows."""
    known, unknown = (
        log_density(layout.with_rows(values, np.full(len(values), seen)), points, cores)
        for seen in (True, False)
    )
    return known - unknown


def draw_points(layout: Layout, settings: Settings, cores: int | None) -> Floats:
    """chain x draw x coordinate, for a posterior that is only a step toward something else."""
    with one_blas_thread():
        run = run_chains(SupplySampler.of(layout), settings, Plan(resolve_cores(cores)))
    if run.stopped_by:
        raise run.stopped_by
    return run.draws[..., : layout.size]

"""The data as the compiled sweep reads them: four units side by side, one to a vector lane.

Units of like size form a *bundle*. A *step* is one occasion of each of the four, and has a *slot*
for each visit, as many as its busiest lane needs. What a lane lacks is zero, with pattern 0, which
observes nothing. Bundles form *blocks*, each with its own random stream. The blocks depend on the
data alone, so the draws do not depend on how many threads share them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mktbayes._core import LANES, zero_lanes
from mktbayes._utils.types import Floats, Ints
from mktbayes.panel import with_constant
from mktbayes.sampling import bundle_units, by_lane, find_blocks, rank_within, starts
from mktbayes.tobit._data.observations import Observations
from mktbayes.tobit._sampler.coefficients import Coefficients
from mktbayes.tobit._sampler.cross_products import (
    UNTABULATED,
    Tabulated,
    list_entries,
    tables_pay,
    tabulate,
)
from mktbayes.tobit._sampler.designs import Designs, stack_designs
from mktbayes.tobit._sampler.patterns import Filing, file_by_pattern

STEPS_A_POOLED_BUNDLE = 128
BUNDLES_A_BATCH = 16
MOST_BATCH_BLOCKS = 16


class Batches(NamedTuple):
    """Bundles taken together for the units' covariances (_core/mcmc/unit_covariance.pxd)."""

    bundles: int
    first: Ints  # by block


@dataclass(frozen=True)
class Layout:
    """See `Data` in _core/models/tobit/chain.pxi for the shapes. Floats have a last axis of lanes."""

    first_bundle: Ints
    first_step: Ints
    first_slot: Ints
    designs: Designs
    side: Floats
    outcome: Floats
    moderators: Floats
    unit_at: Ints
    occasion_at: Ints  # step x lane, or -1
    pattern: Ints
    filing: Filing
    tabulated: Tabulated
    batches: Batches


def lay_out(seen: Observations, coefficients: Coefficients) -> Layout:
    stores = len(seen.stores)
    spends = seen.visit & (seen.outcome is not None)
    pattern, equation_at = _find_patterns(seen, spends)
    visits = (equation_at[pattern, stores:] >= 0).sum(axis=1)
    if coefficients.n_random:
        step, lane, first_step, unit_at = _place_by_unit(seen, pattern, visits)
    else:
        step, lane, first_step, unit_at = _place_pooled(pattern, visits)
    steps = int(first_step[-1])

    def by_step(values: Ints, dtype: type = np.int64) -> Ints:
        out: Ints = np.zeros((steps, LANES), dtype)
        out[step, lane] = values
        return out

    first_slot = starts(by_step(visits).max(axis=1))
    row_step, row_lane = step[seen.occasion], lane[seen.occasion]
    side = np.zeros((steps, stores, LANES))
    side[row_step, seen.store, row_lane] = np.where(seen.visit, 1, -1)
    row_at = np.full((stores, steps, LANES), -1)
    row_at[seen.store, row_step, row_lane] = np.arange(len(row_step))
    slot = first_slot[row_step[spends]] + rank_within(seen.occasion[spends])
    visit_at = np.full((first_slot[-1], LANES), -1)
    visit_at[slot, row_lane[spends]] = np.arange(len(slot))
    outcome = zero_lanes((first_slot[-1],))
    centre, size = coefficients.applied(coefficients.response)
    outcome[slot, row_lane[spends]] = (seen.response - centre) / size

    patterns = by_step(pattern, np.int32)
    first_bundle = find_blocks(first_step, coefficients.n_population)
    entries = None
    if tables_pay(side, len(coefficients.names), seen.outcome is not None):
        entries = list_entries(seen, coefficients, first_step, first_slot)
    designs = stack_designs(seen, coefficients, row_at, visit_at, borrows=entries is not None)
    tabulated = tabulate(entries, designs, side, first_step, first_slot) if entries else UNTABULATED
    return Layout(
        first_bundle=first_bundle,
        first_step=first_step,
        first_slot=first_slot,
        designs=designs,
        side=side,
        outcome=outcome,
        moderators=_moderators_by_bundle(seen, coefficients, unit_at),
        unit_at=unit_at,
        occasion_at=by_step(np.arange(len(step)) + 1) - 1,
        pattern=patterns,
        filing=file_by_pattern(patterns, side, equation_at, len(first_bundle) - 1),
        tabulated=tabulated,
        batches=_find_batches(len(unit_at)),
    )


def _find_batches(bundles: int) -> Batches:
    batches = -(-bundles // BUNDLES_A_BATCH)
    blocks = min(max(bundles // BUNDLES_A_BATCH, 1), MOST_BATCH_BLOCKS)
    return Batches(BUNDLES_A_BATCH, np.arange(blocks + 1, dtype=np.int64) * batches // blocks)


def _find_patterns(seen: Observations, spends: np.ndarray) -> tuple[Ints, Ints]:
    """Each occasion's pattern, and for the patterns that occur the equation at each place."""
    stores = len(seen.stores)
    status = np.zeros((seen.occasion[-1] + 2, stores), dtype=np.uint8)  # the first row stays empty
    status[seen.occasion + 1, seen.store] = 1 + spends
    _, first, pattern = np.unique(
        status.view(f"V{stores}").ravel(), return_index=True, return_inverse=True
    )
    kinds = status[first]
    equation_at = np.where(kinds > 0, np.arange(stores), -1)
    if seen.outcome:
        visited = np.argsort(kinds != 2, axis=1, kind="stable")
        filled = np.take_along_axis(kinds, visited, axis=1) == 2
        equation_at = np.hstack([equation_at, np.where(filled, stores + visited, -1)])
    return pattern[1:], equation_at.astype(np.int32)


def _place_by_unit(
    seen: Observations, pattern: Ints, visits: Ints
) -> tuple[Ints, Ints, Ints, Ints]:
    unit = np.empty_like(pattern)
    unit[seen.occasion] = seen.unit
    length = np.bincount(unit)
    order = np.lexsort([-np.bincount(unit, visits), -length])
    unit_at = bundle_units(order)
    first_step = starts(length[unit_at[:, 0]])
    bundle, lane = np.divmod(np.argsort(order)[unit], LANES)
    return first_step[bundle] + rank_within(unit, -visits, pattern), lane, first_step, unit_at


def _place_pooled(pattern: Ints, visits: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """Without random effects any occasion can go anywhere, so like patterns go together."""
    step, lane = np.divmod(np.argsort(np.lexsort([pattern, visits])), LANES)
    steps = step.max() + 1
    first_step = np.append(np.arange(0, steps, STEPS_A_POOLED_BUNDLE), steps).astype(np.int64)
    return step, lane, first_step, np.full((len(first_step) - 1, LANES), -1, dtype=np.int64)


def _moderators_by_bundle(seen: Observations, coefficients: Coefficients, unit_at: Ints) -> Floats:
    if not coefficients.n_random:
        return np.ones((len(unit_at), 1, LANES))
    spread = coefficients.applied(coefficients.moderators).spread
    traits = (seen.moderators.values - coefficients.moderators.centre) / spread
    return by_lane(with_constant(traits), unit_at)

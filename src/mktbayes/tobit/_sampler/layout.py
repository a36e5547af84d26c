"""The data as the compiled sweep reads them: units side by side, one to a vector lane.

Units with similar numbers of occasions form a bundle. A *step* is one occasion of each of its
units. It has an *outcome row* for each visit, as many as its lane with the most visits needs. Lanes
with nothing to hold are zero, and have missingness pattern 0, which observes no equation.

Bundles form blocks, each with its own random stream. The blocks depend on the data alone, so the
draws do not depend on how many threads share them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mktbayes._core import LANES, zero_lanes
from mktbayes._utils.arrays import lexical_order
from mktbayes._utils.types import Floats, Ints
from mktbayes.panel import with_constant
from mktbayes.sampling import Batches, bundle_units, by_lane, find_blocks, rank_within, starts
from mktbayes.tobit._data.observations import Observations
from mktbayes.tobit._sampler.coefficients import Coefficients
from mktbayes.tobit._sampler.cross_products import (
    UNTABULATED,
    Tabulated,
    list_entries,
    tabulate,
    worth_tabulating,
)
from mktbayes.tobit._sampler.designs import Designs, stack_designs
from mktbayes.tobit._sampler.patterns import Grouping, group_by_pattern

STEPS_PER_POOLED_BUNDLE = 128
BUNDLES_PER_BATCH = 16
MAX_BATCH_BLOCKS = 16


@dataclass(frozen=True)
class Arrangement:
    """Which unit and occasion each lane holds. That is all that a chain's state depends on."""

    first_bundle: Ints  # by block
    first_step: Ints
    unit_at: Ints  # bundle x lane, or -1
    occasion_at: Ints  # step x lane, or -1


@dataclass(frozen=True)
class Layout(Arrangement):
    """All the arrays that the compiled sweep reads. Those of floats have a last axis of lanes.

    `Data` in _core/models/tobit/chain.pxi gives each field's shape and meaning.
    """

    first_outcome_row: Ints
    designs: Designs
    sign: Floats
    outcome: Floats
    moderators: Floats  # bundle x moderator x lane, the constant first
    pattern: Ints
    grouping: Grouping
    tabulated: Tabulated
    batches: Batches


class Occasions(NamedTuple):
    pattern: Ints  # of missingness
    visits: Ints  # how many outcomes each has
    equation_at: Ints  # pattern x position, or -1


def arrange(
    data: Observations, coefficients: Coefficients, occasions: Occasions, lanes: int
) -> Arrangement:
    """Gives each occasion a step and a lane."""
    if coefficients.n_random:
        step, lane, first_step, unit_at = _arrange_by_unit(data, *occasions[:2], lanes)
    else:
        step, lane, first_step, unit_at = _arrange_pooled(*occasions[:2], lanes)
    occasion_at = np.full((first_step[-1], lanes), -1)
    occasion_at[step, lane] = np.arange(len(step))
    # Blocks are cut by the steps that four lanes would take, so that eight have about as many.
    first_bundle = find_blocks(first_step * (lanes // LANES), coefficients.n_population)
    return Arrangement(first_bundle, first_step, unit_at, occasion_at)


def lay_out(
    data: Observations, coefficients: Coefficients, occasions: Occasions, places: Arrangement
) -> Layout:
    """Copies each occasion's data to its step and lane."""
    stores, has_outcome = len(data.stores), data.visit & (data.outcome is not None)
    (pattern, visits, equation_at), (steps, lanes) = occasions, places.occasion_at.shape
    first_step, unit_at, occasion_at = places.first_step, places.unit_at, places.occasion_at
    flat = np.empty(len(pattern) + 1, np.int64)
    flat[occasion_at.ravel()] = np.arange(occasion_at.size)
    step, lane = np.divmod(flat[:-1], lanes)

    def by_step(values: Ints, dtype: type = np.int64) -> Ints:
        """From a value for each occasion to step x lane, with zero in empty lanes."""
        return np.asarray(np.append(values, 0)[occasion_at], dtype)

    first_outcome_row = starts(by_step(visits).max(axis=1))
    row_step, row_lane = step[data.occasion], lane[data.occasion]
    sign = np.zeros((steps, stores, lanes))
    sign[row_step, data.store, row_lane] = np.where(data.visit, 1, -1)
    row_at = np.full((stores, steps, lanes), -1)
    row_at[data.store, row_step, row_lane] = np.arange(len(row_step))
    outcome_row = first_outcome_row[row_step[has_outcome]] + rank_within(data.occasion[has_outcome])
    visit_at = np.full((first_outcome_row[-1], lanes), -1)
    visit_at[outcome_row, row_lane[has_outcome]] = np.arange(len(outcome_row))
    outcome = zero_lanes((first_outcome_row[-1],), lanes)
    centre, spread = coefficients.sampler_scaling(coefficients.response)
    outcome[outcome_row, row_lane[has_outcome]] = (data.response - centre) / spread

    patterns = by_step(pattern, np.int32)
    # A pooled probit with every row takes no Hamiltonian move, which is all that strata serve.
    stratify = bool(coefficients.n_random) or len(equation_at) > 2
    entries = None
    if worth_tabulating(sign, len(coefficients.names), data.outcome is not None):
        entries = list_entries(data, coefficients, first_step, first_outcome_row)
    designs = stack_designs(data, coefficients, row_at, visit_at, shares_design=entries is not None)
    tabulated = (
        tabulate(entries, designs, sign, first_step, first_outcome_row) if entries else UNTABULATED
    )
    return Layout(
        **vars(places),
        first_outcome_row=first_outcome_row,
        designs=designs,
        sign=sign,
        outcome=outcome,
        moderators=_moderators_by_bundle(data, coefficients, unit_at),
        pattern=patterns,
        grouping=group_by_pattern(
            patterns, sign, equation_at, first_step, len(places.first_bundle) - 1, stratify
        ),
        tabulated=tabulated,
        batches=_find_batches(*unit_at.shape),
    )


def _find_batches(bundles: int, lanes: int) -> Batches:
    size = max(BUNDLES_PER_BATCH * LANES // lanes, 1)
    batches, blocks = -(-bundles // size), min(max(bundles // size, 1), MAX_BATCH_BLOCKS)
    return Batches(size, np.arange(blocks + 1, dtype=np.int64) * batches // blocks)


def list_occasions(data: Observations) -> Occasions:
    stores, has_outcome = len(data.stores), data.visit & (data.outcome is not None)
    # 0: no row. 1: a row without an outcome. 2: a row with one. An extra first occasion stays
    # empty, and sorts first, so that pattern 0 observes nothing.
    status = np.zeros((data.occasion[-1] + 2, stores), dtype=np.uint8)
    status[data.occasion + 1, data.store] = 1 + has_outcome
    order = lexical_order(list(status.T.astype(np.int8)))
    is_new = np.append(True, (status[order[1:]] != status[order[:-1]]).any(axis=1))
    pattern, pattern_status = np.empty_like(order), status[order[is_new]]
    pattern[order] = np.cumsum(is_new) - 1
    equation_at = np.where(pattern_status > 0, np.arange(stores), -1)
    if data.outcome:
        visited = np.argsort(pattern_status != 2, axis=1, kind="stable")
        filled = np.take_along_axis(pattern_status, visited, axis=1) == 2
        equation_at = np.hstack([equation_at, np.where(filled, stores + visited, -1)])
    visits = (equation_at[:, stores:] >= 0).sum(axis=1)
    return Occasions(pattern[1:], visits[pattern[1:]], equation_at.astype(np.int32))


def _arrange_by_unit(
    data: Observations, pattern: Ints, visits: Ints, lanes: int
) -> tuple[Ints, Ints, Ints, Ints]:
    """Each occasion's step and lane, each bundle's first step, and `unit_at`.

    Units are sorted by their numbers of occasions and of visits, and a unit's occasions by their
    visits, so that the lanes of a step need little padding.
    """
    unit = np.empty_like(pattern)
    unit[data.occasion] = data.unit
    length = np.bincount(unit)
    order = np.lexsort([-np.bincount(unit, visits), -length])
    unit_at = bundle_units(order, lanes)
    first_step = starts(length[unit_at[:, 0]])
    bundle, lane = np.divmod(np.argsort(order)[unit], lanes)
    return first_step[bundle] + rank_within(unit, -visits, pattern), lane, first_step, unit_at


def _arrange_pooled(pattern: Ints, visits: Ints, lanes: int) -> tuple[Ints, Ints, Ints, Ints]:
    """As `_arrange_by_unit`, for a model without random effects.

    Any occasion can then go in any lane, so those with the same pattern go together.
    """
    step, lane = np.divmod(np.argsort(np.lexsort([pattern, visits])), lanes)
    steps = step.max() + 1
    first_step = np.append(
        np.arange(0, steps, STEPS_PER_POOLED_BUNDLE * LANES // lanes), steps
    ).astype(np.int64)
    return step, lane, first_step, np.full((len(first_step) - 1, lanes), -1, dtype=np.int64)


def _moderators_by_bundle(data: Observations, coefficients: Coefficients, unit_at: Ints) -> Floats:
    if not coefficients.n_random:
        return np.ones((len(unit_at), 1, unit_at.shape[1]))
    spread = coefficients.sampler_scaling(coefficients.moderators).spread
    traits = (data.moderators.values - coefficients.moderators.centre) / spread
    return by_lane(with_constant(traits), unit_at)

"""The occasions in a second order: grouped by missingness pattern, the equations that they observe.

Occasions of one pattern share an error covariance matrix. A *group* has one of them in each
lane. A pattern's groups are cut into *segments*, which are the pieces of work in a parallel pass.
Each segment has its own order of the stores for the Hamiltonian move, so a large pattern is first
divided into *strata* of occasions that call for the same order.
Segments form as many blocks as the units do, and use the same random streams.
"""

from typing import NamedTuple

import numpy as np

from mktbayes._core import zero_lanes
from mktbayes._utils.types import Floats, Ints
from mktbayes.sampling import rank_within, starts

GROUPS_PER_SEGMENT = 1024

MIN_STRATUM = 128  # occasions. Each segment costs some factorisations


class Grouping(NamedTuple):
    """`Data` in _core/models/tobit/chain.pxi gives each field's shape and meaning."""

    width: int
    grouped_at: Ints
    sign: Floats  # `grouped_sign` there
    equation_at: Ints
    recursion_order: Ints
    pattern_count: Ints
    first_group: Ints
    segment_pattern: Ints
    segment_start: Ints
    first_segment: Ints  # by block


def group_by_pattern(
    pattern: Ints, sign: Floats, equation_at: Ints, first_step: Ints, blocks: int, stratify: bool
) -> Grouping:
    """Gives each occasion a group and a lane. `pattern` is step x lane, 0 in an empty lane."""
    (step, lane), lanes = np.nonzero(pattern), pattern.shape[1]
    occasion_pattern = pattern[step, lane]
    count = np.bincount(occasion_pattern, minlength=len(equation_at)).astype(np.int64)
    first_group = starts(-(-count // lanes))
    probability = _sign_probabilities(sign, first_step)[step, :, lane]
    stratum = _stratify(occasion_pattern, probability) if stratify else occasion_pattern
    place = first_group[occasion_pattern] * lanes + rank_within(occasion_pattern, stratum)
    group, grouped_lane = np.divmod(place, lanes)
    width = 1 + equation_at.shape[1] + sign.shape[1]
    # Empty lanes point to a spare group of zeros, after the last.
    grouped_at = np.full(pattern.shape, first_group[-1] * width * lanes, np.int64)
    grouped_at[step, lane] = group * width * lanes + grouped_lane
    grouped_sign = zero_lanes((first_group[-1], sign.shape[1]), lanes)
    grouped_sign[group, :, grouped_lane] = sign[step, :, lane]

    # Each stratum's groups are divided about equally among its segments.
    first = np.full(stratum.max() + 1, first_group[-1])
    np.minimum.at(first, stratum, group)
    first = np.unique(np.append(first, first_group[-1]))
    groups = np.diff(first)
    segments = -(-groups // GROUPS_PER_SEGMENT)
    run = np.repeat(np.arange(len(segments)), segments)
    segment_start = np.append(
        first[run] + groups[run] * rank_within(run) // segments[run], first[-1]
    )
    segment_pattern = np.searchsorted(first_group, segment_start[:-1], "right").astype(np.int64) - 1
    segment = np.searchsorted(segment_start, group, "right") - 1
    surprise = np.array([np.bincount(segment, -np.log(p)) for p in probability.T], float).T
    first_segment = np.searchsorted(segment_start, np.linspace(0, first_group[-1], blocks + 1))
    return Grouping(
        width=width,
        grouped_at=grouped_at,
        sign=grouped_sign,
        equation_at=equation_at,
        recursion_order=_order_positions(equation_at[segment_pattern], surprise),
        pattern_count=count,
        first_group=first_group,
        segment_pattern=segment_pattern,
        segment_start=segment_start,
        first_segment=first_segment.astype(np.int64),
    )


def _sign_probabilities(sign: Floats, first_step: Ints) -> Floats:
    """step x store x lane: how often its unit does what it did there. One for an absent row."""
    visits, rows = (
        np.add.reduceat(x, first_step[:-1], dtype=np.float32) for x in (sign > 0, sign != 0)
    )
    overall = (visits.sum(axis=(0, 2)) + 0.5) / (rows.sum(axis=(0, 2)) + 1)
    rate = np.repeat((visits + overall[:, None]) / (rows + 1), np.diff(first_step), axis=0)
    return np.where(sign > 0, rate, np.where(sign < 0, 1 - rate, 1))


def _stratify(pattern: Ints, probability: Floats) -> Ints:
    """Divides each pattern by the stores with the least probable signs, while parts stay large."""
    stratum, stores = pattern.astype(np.int64), probability.shape[1]
    for store in np.argsort(probability, axis=1, kind="stable").T[: min(3, stores - 1)]:
        finer = stratum * (stores + 1) + store + 1
        finer = np.where(np.bincount(finer)[finer] >= MIN_STRATUM, finer, stratum * (stores + 1))
        stratum = (np.cumsum(np.bincount(finer) > 0) - 1)[finer]
    return stratum


def _order_positions(equation_at: Ints, surprise: Floats) -> Ints:
    """Each segment's observed positions: the outcomes, and then the least probable signs first.

    The utilities' quantiles then say least about the parameters (marginal/likelihood.pxi).
    """
    rank = np.full(equation_at.shape, -np.inf)
    rank[:, : surprise.shape[1]] = -surprise
    order = np.argsort(np.where(equation_at >= 0, rank, np.inf), axis=1, kind="stable")
    return np.where(np.take_along_axis(equation_at, order, axis=1) >= 0, order, -1).astype(np.int32)

"""The occasions in a second order: grouped by missingness pattern, the equations that they observe.

Occasions of one pattern share an error covariance matrix. Four of them make a *group*, one to a
lane. A pattern's groups are cut into *segments*, which are the pieces of work in a parallel pass.
Segments form as many blocks as the units do, and use the same random streams.
"""

from typing import NamedTuple

import numpy as np

from mktbayes._core import LANES, zero_lanes
from mktbayes._utils.types import Floats, Ints
from mktbayes.sampling import rank_within, starts

GROUPS_PER_SEGMENT = 1024


class Grouping(NamedTuple):
    """`Data` in _core/models/tobit/chain.pxi gives each field's shape and meaning."""

    width: int
    grouped_at: Ints
    sign: Floats  # `grouped_sign` there
    equation_at: Ints
    pattern_count: Ints
    first_group: Ints
    segment_pattern: Ints
    segment_start: Ints
    first_segment: Ints  # by block


def group_by_pattern(pattern: Ints, sign: Floats, equation_at: Ints, blocks: int) -> Grouping:
    """Gives each occasion a group and a lane. `pattern` is step x lane, 0 in an empty lane."""
    step, lane = np.nonzero(pattern)
    occasion_pattern = pattern[step, lane]
    count = np.bincount(occasion_pattern, minlength=len(equation_at)).astype(np.int64)
    first_group = starts(-(-count // LANES))
    group, grouped_lane = np.divmod(
        first_group[occasion_pattern] * LANES + rank_within(occasion_pattern), LANES
    )
    width = 1 + equation_at.shape[1] + sign.shape[1]
    # Empty lanes point to a spare group of zeros, after the last.
    grouped_at = np.full(pattern.shape, first_group[-1] * width * LANES, np.int64)
    grouped_at[step, lane] = group * width * LANES + grouped_lane
    grouped_sign = zero_lanes((first_group[-1], sign.shape[1]))
    grouped_sign[group, :, grouped_lane] = sign[step, :, lane]

    # Each pattern's groups are divided about equally among its segments.
    groups = np.diff(first_group)
    segments = -(-groups // GROUPS_PER_SEGMENT)
    segment_pattern = np.repeat(np.arange(len(segments), dtype=np.int64), segments)
    offset = groups[segment_pattern] * rank_within(segment_pattern) // segments[segment_pattern]
    segment_start = np.append(first_group[segment_pattern] + offset, first_group[-1])
    first_segment = np.searchsorted(segment_start, np.linspace(0, first_group[-1], blocks + 1))
    return Grouping(
        width=width,
        grouped_at=grouped_at,
        sign=grouped_sign,
        equation_at=equation_at,
        pattern_count=count,
        first_group=first_group,
        segment_pattern=segment_pattern,
        segment_start=segment_start,
        first_segment=first_segment.astype(np.int64),
    )

"""The occasions in a second order: by pattern, the set of equations that they observe.

Four occasions of one pattern make a *group*, one to a lane. A pattern's groups are cut into *runs*,
and runs form blocks, as many as the units do, whose streams they share.
"""

from typing import NamedTuple

import numpy as np

from mktbayes._core import LANES, zero_lanes
from mktbayes._utils.types import Floats, Ints
from mktbayes.sampling import rank_within, starts

GROUPS_A_RUN = 1024


class Filing(NamedTuple):
    """See `Data` in _core/models/tobit/chain.pxi."""

    width: int
    filed_at: Ints
    side: Floats
    equation_at: Ints
    pattern_count: Ints
    first_group: Ints
    run_pattern: Ints
    run_start: Ints
    first_run: Ints


def file_by_pattern(pattern: Ints, side: Floats, equation_at: Ints, blocks: int) -> Filing:
    """`pattern` is step x lane, with zero for an empty lane."""
    step, lane = np.nonzero(pattern)
    own = pattern[step, lane]
    count = np.bincount(own, minlength=len(equation_at)).astype(np.int64)
    first_group = starts(-(-count // LANES))
    group, place = np.divmod(first_group[own] * LANES + rank_within(own), LANES)
    width = 1 + equation_at.shape[1] + side.shape[1]
    filed_at = np.full(pattern.shape, first_group[-1] * width * LANES, np.int64)
    filed_at[step, lane] = group * width * LANES + place
    filed_side = zero_lanes((first_group[-1], side.shape[1]))
    filed_side[group, :, place] = side[step, :, lane]

    runs = -(-np.diff(first_group) // GROUPS_A_RUN)
    run_pattern = np.repeat(np.arange(len(runs), dtype=np.int64), runs)
    share = np.diff(first_group)[run_pattern] * rank_within(run_pattern) // runs[run_pattern]
    run_start = np.append(first_group[run_pattern] + share, first_group[-1])
    first_run = np.searchsorted(run_start, np.linspace(0, first_group[-1], blocks + 1))
    return Filing(
        width, filed_at, filed_side, equation_at, count, first_group, run_pattern, run_start,
        first_run.astype(np.int64),
    )  # fmt: skip

"""Where the kernel finds a row's neighbours in time, and its group's shock."""

from typing import NamedTuple

import numpy as np

from mktbayes._core import LANES
from mktbayes._utils.types import Floats, Ints
from mktbayes.changepoint._data.observations import Observations
from mktbayes.changepoint._sampler.layout import Layout
from mktbayes.changepoint._sampler.pooled import first_rows
from mktbayes.sampling import starts


class Lags(NamedTuple):
    """See `Whitening` in _core/models/changepoint/chain.pxi."""

    previous: Ints
    following: Ints
    gap_at: Ints
    gaps: Floats
    gap_rows: Floats
    period_at: Ints
    period_rows: Floats  # in bundles of four
    has_skew: Floats


class Groups(NamedTuple):
    """See `Groups` in _core/models/changepoint/chain.pxi."""

    first_group: Ints  # of each block
    first_member: Ints
    member_place: Ints
    shock_at: Ints
    period_gaps: Floats


def link_rows(layout: Layout, obs: Observations, by_period: bool) -> Lags:
    step, lane = np.divmod(layout.row_place, LANES)
    rows, first = np.arange(len(step)), first_rows(obs.unit)
    before = rows - 1
    before[first] = np.append(first[1:], len(rows)) - 1

    # Padding has a scale of zero, so it may name any step of its bundle. Its neighbours are best,
    # since the kernel is quicker where all lanes agree.
    steps, edges = np.arange(len(layout.design)), layout.first_step[::2]
    low, high = np.repeat(edges[:-1], np.diff(edges)), np.repeat(edges[1:] - 1, np.diff(edges))
    previous, following = (
        np.repeat(np.clip(steps + shift, low, high)[:, None], LANES, axis=1).astype(np.int32)
        for shift in (-1, 1)
    )
    previous[step, lane], following[step[before], lane] = step[before], step

    gap = obs.gaps
    gaps, place, counts = np.unique(gap, return_inverse=True, return_counts=True)
    gap_at = np.zeros_like(previous)
    gap_at[step, lane] = place + 1  # first rows have a gap of zero, which sorts first

    period, period_at = obs.error_period * by_period, np.full_like(previous, -1)
    period_at[step, lane] = period
    period_at = np.where(period_at < 0, period_at.max(axis=1, keepdims=True), period_at)
    period_rows = np.bincount(period, minlength=(period.max() // LANES + 1) * LANES)
    return Lags(
        previous,
        following,
        gap_at,
        np.append(0.0, gaps),
        np.append(0.0, counts),
        period_at,
        period_rows.reshape(-1, LANES).astype(float),
        (gap_at > 1).astype(float),
    )


def link_groups(layout: Layout, obs: Observations) -> Groups:
    assert obs.group is not None
    group, count = obs.group.codes, len(obs.group.labels)
    shock_at = np.zeros(layout.present.shape, np.int32)
    shock_at.flat[layout.row_place] = obs.shock_index
    places = np.flatnonzero(layout.unit_at >= 0)
    blocks = min(count, len(layout.first_bundle) - 1)  # which lend the groups their streams
    return Groups(
        first_group=np.arange(blocks + 1, dtype=np.int64) * count // blocks,
        first_member=starts(np.bincount(group)),
        member_place=places[np.argsort(group[layout.unit_at[places]], kind="stable")],
        shock_at=shock_at,
        period_gaps=obs.period_gaps.astype(float),
    )

"""The data as the kernel reads them.

Markets with equally many brands form *bundles* of four, one to a lane. A spare lane repeats a
market, with no terms, and counts for nothing. Bundles form *blocks*, each with its own stream.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from mktbayes._core import LANES
from mktbayes._utils.types import Floats, Ints
from mktbayes.error_correction._data.pairs import cross_pairs
from mktbayes.error_correction._sampler.moments import Moments
from mktbayes.sampling import find_blocks, starts

OPERATIONS_A_STEP = 1000  # for `find_blocks`, which counts in steps over rows


class Effects(NamedTuple):
    """A market's effects in the kernel's order: own, cross and then the controls'."""

    horizon: Ints  # 0 for immediate, 1 for long-run
    variable: Ints  # of the mix
    victim: Ints
    attacker: Ints


class Mix(NamedTuple):
    instruments: int
    controls: int
    cross_controls: bool

    @cache  # noqa: B019  (a few small tuples)
    def effects(self, brands: int) -> Effects:
        own, cross = (np.arange(brands), np.arange(brands)), cross_pairs(brands)
        prices = range(self.instruments)
        controls = range(self.instruments, self.instruments + self.controls)
        parts = [(own, prices), (cross, prices), (own, controls)]
        parts += [(cross, controls)] * self.cross_controls
        listed = [
            (horizon, variable, victim, attacker)
            for pairs, variables in parts
            for horizon in (0, 1)
            for variable in variables
            for victim, attacker in zip(*pairs, strict=True)
        ]
        return Effects(*np.array(listed).T)


@dataclass(frozen=True)
class Bundle:
    """Each array but the first two has the lanes as its last axis."""

    row_of: Ints
    column_of: Ints
    seasons: int
    market_at: Ints  # -1 in a spare lane
    transitions: Floats
    gram: Floats
    first: Floats
    to_exog: Floats
    error_scale: Floats
    own_terms: Floats  # brand x term
    cross_terms: Floats  # pair x term


@dataclass(frozen=True)
class Layout:
    bundles: list[Bundle]
    first_bundle: Ints  # of each block
    first_value: Ints  # of each market, among the units' values
    n_terms: tuple[int, int]  # own and cross
    n_pairs: tuple[int, int]


def lay_out(
    moments: list[Moments], mix: Mix, own: Floats, cross: Floats, error_scale: float
) -> Layout:
    """`own` and `cross` have a row for each pair, by market."""
    sizes = np.array([len(market.error_variance) for market in moments])
    own_of = np.split(own, np.cumsum(sizes)[:-1])
    cross_of = np.split(cross, np.cumsum(sizes * (sizes - 1))[:-1])
    bundles, counts = [], np.zeros(len(sizes), dtype=np.int64)
    for brands in np.unique(sizes)[::-1]:
        effects, markets = mix.effects(brands), np.flatnonzero(sizes == brands)
        block = 2 + effects.horizon * (mix.instruments + mix.controls) + effects.variable
        n_exog = moments[0].to_exog.shape[1]
        counts[markets] = len(block) + brands * (2 * brands + n_exog) + 2
        for first in range(0, len(markets), LANES):
            real = markets[first : first + LANES]
            at, present = np.resize(real, LANES), np.arange(LANES) < len(real)
            parts = [moments[market] for market in at]
            bundles.append(
                Bundle(
                    row_of=(effects.horizon * brands + effects.victim).astype(np.int32),
                    column_of=(block * brands + effects.attacker).astype(np.int32),
                    seasons=max(part.seasons for part in parts),
                    market_at=np.where(present, at, -1),
                    transitions=np.array([part.transitions for part in parts], dtype=float),
                    gram=_by_lane([part.gram for part in parts]),
                    first=_by_lane([part.first for part in parts]),
                    to_exog=_by_lane([part.to_exog for part in parts]),
                    error_scale=error_scale * _by_lane([part.error_variance for part in parts]),
                    own_terms=present * _by_lane([own_of[market] for market in at]),
                    cross_terms=present * _by_lane([cross_of[market] for market in at]),
                )
            )
    n_population = 2 * mix.instruments * (own.shape[1] + cross.shape[1])
    costs = [
        10 + len(b.row_of) * (len(b.row_of) + n_population) ** 2 // OPERATIONS_A_STEP
        for b in bundles
    ]
    return Layout(
        bundles=bundles,
        first_bundle=find_blocks(starts(costs), n_population),
        first_value=starts(counts),
        n_terms=(own.shape[1], cross.shape[1]),
        n_pairs=(len(own), len(cross)),
    )


def _by_lane(arrays: list[Floats]) -> Floats:
    """Padded with zeros to one shape: a seasonal term that is zero throughout changes nothing."""
    out = np.zeros((*np.max([array.shape for array in arrays], axis=0), LANES))
    for lane, array in enumerate(arrays):
        out[..., lane][tuple(slice(0, size) for size in array.shape)] = array
    return out

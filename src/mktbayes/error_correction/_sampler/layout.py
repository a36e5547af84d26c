"""The data as the kernel reads them. _core/models/error_correction/chain.pxi has each array's use.

Markets with equally many brands form bundles, one to a lane. A spare lane is padding: it
repeats a market, so that its arithmetic stays finite, but has zero second-level terms and adds
nothing to any sum. Bundles form blocks, each with its own random stream.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from mktbayes._core import LANES
from mktbayes._utils.types import Floats, Ints
from mktbayes.error_correction._sampler.cross_products import CrossProducts
from mktbayes.sampling import find_blocks, starts

MOST_EFFECTS_AT_ONCE = (
    160  # in a market. Beyond about this, scans give more effective draws a second
)
OPERATIONS_PER_STEP = 1000  # converts arithmetic to the unit of cost that `find_blocks` expects


class Effects(NamedTuple):
    """A market's effects in the kernel's order: own, cross and then the controls'."""

    horizon: Ints  # 0 for immediate, 1 for long-run
    predictor: Ints
    victim: Ints
    attacker: Ints


class PredictorCounts(NamedTuple):
    """How many instruments and controls a brand has, and whether controls have cross effects."""

    instruments: int
    controls: int
    cross_controls: bool

    @cache  # noqa: B019  (a few small tuples)
    def effects(self, n_brands: int) -> Effects:
        """The effects of a market with this many brands."""
        own, cross = np.diag_indices(n_brands), np.nonzero(~np.eye(n_brands, dtype=bool))
        instruments = range(self.instruments)
        controls = range(self.instruments, self.instruments + self.controls)
        parts = [(own, instruments), (cross, instruments), (own, controls)]
        parts += [(cross, controls)] * self.cross_controls
        listed = [
            (horizon, predictor, victim, attacker)
            for pairs, predictors in parts
            for horizon in (0, 1)
            for predictor in predictors
            for victim, attacker in zip(*pairs, strict=True)
        ]
        return Effects(*np.array(listed).T)


@dataclass(frozen=True)
class Bundle:
    """Markets of one size. Each array but the first four has the lanes as a further, last axis."""

    row_of: Ints  # effect
    column_of: Ints  # effect
    prior_of: Ints  # effect
    scans: Ints
    n_seasons: int
    market_at: Ints  # -1 in a spare lane
    n_transitions: Floats
    gram: Floats  # column x column
    first_week: Floats  # column
    to_exog: Floats  # column x exog term
    error_scale: Floats  # brand
    own_terms: Floats  # brand x term
    cross_terms: Floats  # pair x term


@dataclass(frozen=True)
class Layout:
    bundles: list[Bundle]
    first_bundle: Ints  # of each block
    first_value: Ints  # of each market, in a reported draw of the units' parameters
    n_terms: tuple[int, int]  # own and cross
    n_pairs: tuple[int, int]  # own and cross
    in_scans: bool  # whether a market's effects are drawn a few at a time


def lay_out(
    cross_products: list[CrossProducts],
    predictors: PredictorCounts,
    own_terms: Floats,
    cross_terms: Floats,
    error_scale: float,
    lanes: int = LANES,
) -> Layout:
    """`own_terms` and `cross_terms` are the second level's designs: pair x term, by market."""
    n_brands = np.array([len(market.error_variance) for market in cross_products])
    own_of = np.split(own_terms, np.cumsum(n_brands)[:-1])
    cross_of = np.split(cross_terms, np.cumsum(n_brands * (n_brands - 1))[:-1])
    n_predictors = predictors.instruments + predictors.controls
    bundles, n_values = [], np.zeros(len(n_brands), dtype=np.int64)
    for brands in np.unique(n_brands)[::-1]:
        effects, markets = predictors.effects(brands), np.flatnonzero(n_brands == brands)
        # Columns come in sets of one for each brand. The first two sets are the sales'.
        column_set = 2 + effects.horizon * n_predictors + effects.predictor
        group = 2 * (effects.victim != effects.attacker) + effects.horizon
        is_price = effects.predictor < predictors.instruments
        prior_of = np.where(is_price, group * predictors.instruments + effects.predictor, -1)
        horizon, predictor, victim, attacker = effects
        scans = [
            np.lexsort([predictor, horizon, *keys])
            for keys in [(attacker, victim), (victim, attacker)]
        ]
        n_exog = cross_products[0].to_exog.shape[1]
        # Effects, adjustment, error covariance, exog coefficients and two rejection indicators.
        n_values[markets] = len(column_set) + brands * (2 * brands + n_exog) + 2
        for first in range(0, len(markets), lanes):
            members = markets[first : first + lanes]
            lane_markets, present = np.resize(members, lanes), np.arange(lanes) < len(members)
            parts = [cross_products[market] for market in lane_markets]
            bundles.append(
                Bundle(
                    row_of=(effects.horizon * brands + effects.victim).astype(np.int32),
                    column_of=(column_set * brands + effects.attacker).astype(np.int32),
                    prior_of=prior_of.astype(np.int32),
                    scans=np.array(scans, np.int32),
                    n_seasons=max(part.n_seasons for part in parts),
                    market_at=np.where(present, lane_markets, -1),
                    n_transitions=np.array([part.n_transitions for part in parts], dtype=float),
                    gram=_stack_lanes([part.gram for part in parts]),
                    first_week=_stack_lanes([part.first_week for part in parts]),
                    to_exog=_stack_lanes([part.to_exog for part in parts]),
                    error_scale=error_scale * _stack_lanes([part.error_variance for part in parts]),
                    own_terms=present * _stack_lanes([own_of[m] for m in lane_markets]),
                    cross_terms=present * _stack_lanes([cross_of[m] for m in lane_markets]),
                )
            )
    n_population = 2 * predictors.instruments * (own_terms.shape[1] + cross_terms.shape[1])
    # The cost of integrating out a bundle's effects. It serves for scans too, because the blocks
    # that it gives have the streams that checkpoints hold.
    costs = [
        10 + len(b.row_of) * (len(b.row_of) + n_population) ** 2 // OPERATIONS_PER_STEP
        for b in bundles
    ]
    return Layout(
        bundles=bundles,
        first_bundle=find_blocks(starts(costs), n_population),
        first_value=starts(n_values),
        n_terms=(own_terms.shape[1], cross_terms.shape[1]),
        n_pairs=(len(own_terms), len(cross_terms)),
        in_scans=len(bundles[0].row_of) > MOST_EFFECTS_AT_ONCE,
    )


def _stack_lanes(arrays: list[Floats]) -> Floats:
    """Pads with zeros to one shape. A seasonal term that is zero throughout changes nothing."""
    out = np.zeros((*np.max([array.shape for array in arrays], axis=0), len(arrays)))
    for lane, array in enumerate(arrays):
        out[..., lane][tuple(slice(0, size) for size in array.shape)] = array
    return out

"""One market's draws as matrices, and how its sales move under them."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from mktbayes._utils.types import Floats, Ints
from mktbayes.error_correction._sampler.labeller import HORIZONS
from mktbayes.results import flat


@dataclass(frozen=True)
class MarketDraws:
    """Each array's first axis is the draw. A matrix's row is the victim."""

    immediate: Floats  # variable of the mix x brand x brand
    long_run: Floats
    adjustment: Floats
    error_cov: Floats
    exog: Floats  # term x brand

    def steady_state(self, mix: Floats, exog: Floats) -> Floats:
        """The log sales to which a mix and exog terms that always held would lead."""
        drift = np.linalg.solve(self.adjustment, (exog @ self.exog)[..., None])[..., 0]
        return np.asarray(_effect(self.long_run, mix) - drift)

    def change(self, log_sales: Floats, last_mix: Floats, mix: Floats, exog: Floats) -> Floats:
        """The expected change in log sales, from a week with `last_mix` to one with `mix`."""
        gap = log_sales - _effect(self.long_run, last_mix)
        return (
            exog @ self.exog
            + _effect(self.immediate, mix - last_mix)
            + _times(self.adjustment, gap)
        )

    def lasting_response(self, variable: int, weeks: int) -> Floats:
        """draw x week x victim x attacker: of log sales to a lasting unit change, from week 0."""
        long_run = self.long_run[:, variable]
        gaps = [self.immediate[:, variable] - long_run]
        for _ in range(weeks):
            gaps.append(gaps[-1] + self.adjustment @ gaps[-1])
        return np.asarray(long_run[:, None] + np.stack(gaps, axis=1))


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray(np.einsum("dij,dj->di", matrices, vectors))


def _effect(effects: Floats, mix: Floats) -> Floats:
    return np.asarray(np.einsum("dkij,kj->di", effects, mix))


def market_slices(sizes: Ints, market: int) -> tuple[slice, slice]:
    """Of its series, and of its pairs."""
    series, pairs = int(sizes[:market].sum()), int((sizes[:market] ** 2).sum())
    return slice(series, series + sizes[market]), slice(pairs, pairs + sizes[market] ** 2)


def market_draws(units: xr.Dataset, sizes: Ints, market: int) -> MarketDraws:
    series, pairs = market_slices(sizes, market)
    own, brands = units.isel(series=series, pair=pairs), sizes[market]

    def matrices(name: str) -> Floats:
        values = flat(own[name])
        if "series" in own[name].dims:
            return np.asarray(values[..., None] * np.eye(brands))
        return values.reshape(*values.shape[:-1], brands, brands)

    immediate, long_run = (
        np.concatenate([matrices(name) for name in (end, f"control_{end}") if name in own], axis=1)
        for end in HORIZONS
    )
    return MarketDraws(
        immediate, long_run, matrices("adjustment"), matrices("error_cov"), flat(own["exog"])
    )

"""Draws as plain arrays, for working out what follows from them."""

from typing import Any

import numpy as np
import xarray as xr

from mktbayes._utils.threads import slices
from mktbayes._utils.types import Floats
from mktbayes.results._fit import Fit

VALUES_AT_ONCE = 2_000_000  # bounds the draws x rows arrays


def row_blocks(rows: int, draws: int) -> list[slice]:
    return slices(rows, VALUES_AT_ONCE // draws)


def central_interval(draws: Floats, prob: float) -> tuple[Floats, Floats]:
    """Along the last axis. Sorting is quicker than np.quantile. A NaN gives NaN."""
    draws = np.array(draws, order="C")
    draws.sort()
    ends: list[Any] = []
    for share in ((1 - prob) / 2, (1 + prob) / 2):
        place = share * (draws.shape[-1] - 1)
        low, high = draws[..., int(place)], draws[..., int(np.ceil(place))]
        end = np.where(np.isnan(draws[..., -1]), np.nan, low + place % 1 * (high - low))
        ends.append(end[()])  # a number, not an array, for a single quantity
    return ends[0], ends[1]


def flat(variable: xr.DataArray) -> Floats:
    """With the chains end to end."""
    values = np.ascontiguousarray(variable.to_numpy())  # so that a loaded fit rounds alike
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def require_unit_draws(fit: Fit) -> xr.Dataset:
    if not fit.units.sizes["draw"]:
        raise ValueError(
            "This needs draws of the units' own parameters, and the fit kept none. Fit again with "
            "unit_draws= above zero."
        )
    return fit.units

"""Checks after sampling: signs that a market's sales may not be stationary."""

import numpy as np
import pandas as pd
import xarray as xr

from mktbayes._utils.errors import ConvergenceWarning, IdentificationWarning, warn
from mktbayes.error_correction._data.observations import Observations

NEAR_UNIT_ROOT = 0.98


def warn_of_dynamics(
    observations: Observations, refusal_rates: pd.Series, adjustment: xr.DataArray
) -> None:
    """`adjustment` has the posterior means, by pair or by series."""

    def name_worst(values: pd.Series, style: str) -> str:
        worst = values.sort_values(ascending=False).head(5).items()
        text = ", ".join(f"{values.index.name}={label} ({x:{style}})" for label, x in worst)
        return text + f" and {len(values) - 5} more" * (len(values) > 5)

    if (rejecting := refusal_rates[refusal_rates > 0.5]).size:
        warn(
            f"Most proposals for the dynamics were refused in {name_worst(rejecting, '.0%')}. "
            "Sales there may not be stationary: see error_correction.unit_roots, and add a trend "
            "to exog=. Or the first week is unlike the rest, as a holiday is: pass "
            'initial="conditional". With few weeks for so many brands, pass dynamics="own".',
            ConvergenceWarning,
        )
    n_brands, ragged = observations.n_brands, observations.is_ragged
    parts = np.split(adjustment.to_numpy(), np.cumsum(n_brands if ragged else n_brands**2)[:-1])
    roots = [
        np.abs(1 + (part if ragged else np.linalg.eigvals(part.reshape(n, n)))).max()
        for part, n in zip(parts, n_brands, strict=True)
    ]
    largest = pd.Series(roots, refusal_rates.index)
    if (slow := largest[largest > NEAR_UNIT_ROOT]).size:
        warn(
            f"Sales have a root near one in {name_worst(slow, '.3f')}. They hardly return to a "
            "steady state, so the long-run effects there lean on the second level.",
            IdentificationWarning,
        )

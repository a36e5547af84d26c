"""The moderators' table, and each unit's delay probabilities."""

import numpy as np
import pandas as pd
import xarray as xr

from mktbayes._utils.types import Floats
from mktbayes.changepoint._data.observations import Observations
from mktbayes.changepoint._postestimation.unit_draws import second_level
from mktbayes.changepoint._sampler.coefficients import Coefficients
from mktbayes.results import flat, starred


def moderator_table(posterior: xr.Dataset, coef: Coefficients) -> pd.DataFrame:
    draws = second_level(posterior, coef) * coef.moderators.spread
    return pd.DataFrame(
        [[starred(cell, _stars(cell)) for cell in row] for row in np.moveaxis(draws, 0, -1)],
        index=pd.Index(coef.value_names[: coef.n_varying]),
        columns=pd.Index(coef.moderator_names, name="moderator"),
    )


def _stars(draws: Floats) -> int:
    """Two if the central 95% interval excludes zero, and one if the 90% does."""
    tail = min(np.mean(draws <= 0), np.mean(draws >= 0))
    return int(tail < 0.025) + int(tail < 0.05)


def delay_probabilities(delay: xr.DataArray, obs: Observations) -> pd.DataFrame:
    """For the treated units. The last column takes every longer delay too."""
    last, units = int(obs.span), obs.treated
    draws = np.minimum(flat(delay)[:, units], last).astype(int)
    counts = np.array([np.bincount(unit_draws, minlength=last + 1) for unit_draws in draws.T])
    columns = pd.RangeIndex(last + 1, name="delay")
    return pd.DataFrame(counts / len(draws), index=obs.units[units], columns=columns)

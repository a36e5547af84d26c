"""The mean, over the dosed rows, of the unit's effect in that row's stage."""

import numpy as np
import pandas as pd

from mktbayes._utils.types import Floats
from mktbayes.changepoint._data.observations import Observations
from mktbayes.changepoint._postestimation.unit_draws import UnitDraws, gather_draws
from mktbayes.changepoint._sampler.coefficients import Coefficients
from mktbayes.results import Fit, central_interval, flat, row_blocks


def average_effect_draws(fit: Fit, obs: Observations, coef: Coefficients) -> Floats:
    """The paper's model does not report it, so there it comes from the units' kept draws."""
    if "average_effect" in fit.posterior:
        return flat(fit.posterior["average_effect"])
    return average_over_rows(gather_draws(fit, coef), obs)


def average_over_rows(draws: UnitDraws, obs: Observations) -> Floats:
    unit, age = obs.unit[obs.dose > 0], obs.age[obs.dose > 0]
    total = np.zeros(len(draws))
    for rows in row_blocks(len(unit), len(draws)):
        total += draws.treatment_effect(unit[rows], age[rows], np.ones_like(age[rows])).sum(axis=1)
    return total / len(unit)


def summarise_average(draws: Floats, prob: float) -> pd.Series:
    low, high = central_interval(draws, prob)
    summary = {"mean": draws.mean(), "sd": pd.Series(draws).std(), "low": low, "high": high}
    return pd.Series(summary, dtype=float, name="average_effect")

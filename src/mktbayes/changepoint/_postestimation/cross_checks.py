"""Checks by least squares: two-way fixed effects, and the trend before entry."""

import numpy as np
import pandas as pd

from mktbayes._utils.errors import CovarianceWarning, DataError, warn
from mktbayes.changepoint._data.observations import Observations
from mktbayes.changepoint._data.specification import Specification
from mktbayes.changepoint._postestimation.two_way import Slope, two_way_slope

FEW_CLUSTERS = 5  # effective ones


def fixed_effects(spec: Specification, obs: Observations) -> Slope:
    """The dose's coefficient, by two-stage least squares if the dose is endogenous.

    It never warns, and raises `DataError` if the coefficient is not identified.
    """
    instruments = obs.instruments.values if spec.endogenous and obs.instruments else None
    slope = two_way_slope(obs, np.arange(len(obs.unit)), obs.dose, instruments)
    if slope is not None:
        return slope
    given = f"effects for each {spec.unit} and each {spec.time}, and the outcome's terms"
    if instruments is not None:
        raise DataError(
            f"There is no fixed-effects estimate: the instruments ({spec.instruments}) explain "
            f"none of the dose, given {given}. It needs an instrument that changes over time, and "
            "differently between units."
        )
    raise DataError(
        f"There is no fixed-effects estimate: the dose {spec.treatment!r} does not vary, given "
        f"{given}. It needs doses that change over time, and differently between units."
    )


def fixed_effects_table(
    spec: Specification, obs: Observations, average: pd.Series, prob: float
) -> pd.DataFrame:
    slope = fixed_effects(spec, obs)
    _warn_of_clusters(spec, slope, "The fixed-effects estimate")
    label = "two-way fixed effects" + ", 2SLS" * spec.endogenous
    return pd.DataFrame(
        [average.to_list(), [slope.estimate, slope.se, *slope.interval(prob)]],
        index=pd.Index(["model", label], name="estimator"),
        columns=average.index,
    )


def pre_trend(spec: Specification, obs: Observations, prob: float) -> pd.Series:
    treated = np.isin(obs.unit, obs.treated)
    before = treated & (obs.age < 0)
    refusal = "The trend before entry cannot be tested: "
    if np.bincount(obs.unit, before).max() < 2:
        raise DataError(
            refusal + "no treated unit has two periods before its entry. It needs a panel that "
            "starts earlier."
        )
    if treated.all():
        raise DataError(
            refusal + "every unit is treated, so a trend in the periods since entry cannot be told "
            "from the periods' own effects. It needs units that are never treated."
        )
    slope = two_way_slope(obs, np.flatnonzero(before | ~treated), np.where(before, obs.age, 0))
    if slope is None:
        raise DataError(
            refusal + "the periods' effects and the outcome's terms already account for any such "
            "trend. It needs never-treated units that are observed in the periods before the "
            "others' entry, and no term that gives the treated units a trend of their own."
        )
    _warn_of_clusters(spec, slope, "The trend before entry")
    return pd.Series(
        [slope.estimate, slope.se, *slope.interval(prob), slope.p_value],
        index=["slope", "se", "low", "high", "p_value"],
        name="pre_trend",
    )


def _warn_of_clusters(spec: Specification, slope: Slope, subject: str) -> None:
    clusters = f"{slope.clusters} clusters by {spec.group or spec.unit}"
    if np.isnan(slope.se):
        warn(
            f"{subject} has no standard error: its {clusters} are too few, or are fitted exactly.",
            CovarianceWarning,
        )
    elif slope.effective_clusters < FEW_CLUSTERS:
        warn(
            f"{subject} rests in effect on {slope.effective_clusters:.1f} of its {clusters}, so "
            "its standard error is likely to be too small. It needs more clusters, both treated "
            "and untreated.",
            CovarianceWarning,
        )

"""Warnings that follow a fit: of what its posterior shows, and of findings to be checked."""

import numpy as np
import xarray as xr

from mktbayes._utils.errors import DataError, IdentificationWarning, warn
from mktbayes.changepoint._data.identification import RARE_STAGE
from mktbayes.changepoint._data.observations import Observations
from mktbayes.changepoint._data.specification import Specification
from mktbayes.changepoint._postestimation.cross_checks import fixed_effects
from mktbayes.results import central_interval, flat

OFTEN_EMPTY = 0.1  # a share of the draws
WEAK_CLASSES = 0.1  # the share of a moderator's variance, at its 5% quantile
EXTREME_RHO = 0.98
SEVERAL_MODES = (
    "With more changepoints than the data have, the posterior has several modes, and a longer run "
    "seldom joins them: lower changepoints=, or fix the delays with delay=. fit.average_effect() "
    "depends less on the mode than the stages' effects do."
)


def warn_of_posterior(spec: Specification, obs: Observations, posterior: xr.Dataset) -> None:
    """`posterior` has the private variables too."""
    _warn_of_empty_stages(posterior)
    if "rho" in posterior and abs(rho := float(posterior["rho"].mean())) > EXTREME_RHO:
        warn(
            f"rho is {rho:.3f}: the outcome all but repeats the dose's error. Check that neither "
            "is computed from the other.",
            IdentificationWarning,
        )
    if "latent_gap" in posterior:
        _warn_of_weak_classes(posterior)
    if "average_effect" in posterior and not spec.instruments:
        _warn_if_fixed_effects_disagree(spec, obs, posterior)


def _warn_of_empty_stages(posterior: xr.Dataset) -> None:
    shares = flat(posterior["stage_share"])
    rare = np.flatnonzero(shares.mean(axis=0) < RARE_STAGE)
    for stage in rare:
        warn(
            f"Stage {stage} covers {shares[:, stage].mean():.1%} of the dosed rows, so its effect "
            "rests on the priors. The data may have fewer changepoints, or the panel may end too "
            "soon.",
            IdentificationWarning,
        )
    if not len(rare) and (often := np.mean(shares.min(axis=1) < RARE_STAGE)) > OFTEN_EMPTY:
        warn(
            f"In {often:.0%} of the draws some stage is all but empty, so the stages' effects and "
            "the response times rest on the priors. The data may have fewer changepoints than "
            "changepoints= asks for. fit.average_effect() does not depend on the empty stage.",
            IdentificationWarning,
        )


def _warn_of_weak_classes(posterior: xr.Dataset) -> None:
    for name in posterior["latent_moderator"].to_numpy().tolist():
        one, label = posterior.sel(latent_moderator=name), f"moderator:{name}"
        between = one["latent_share"] * (1 - one["latent_share"]) * one["latent_gap"] ** 2
        within = one["between_cov"].sel(varying=label, varying_2=label)
        if (share := float((between / (between + within)).quantile(0.05))) < WEAK_CLASSES:
            warn(
                f"The latent instrument for {name!r} is weak: its two classes may explain as "
                f"little as {share:.0%} of the moderator's variance. It needs a moderator that "
                "is far from normal. Otherwise that moderator's effects rest on the priors.",
                IdentificationWarning,
            )


def _warn_if_fixed_effects_disagree(
    spec: Specification, obs: Observations, posterior: xr.Dataset
) -> None:
    """A stage with its own delays can fit jumps that the errors' model does not allow for.
    Fixed effects cannot, so a finding that they do not share needs a randomisation test."""
    stages = flat(posterior["effect"])[..., 0].T
    low, high = central_interval(np.vstack([flat(posterior["average_effect"]), stages]), 0.95)
    found = np.flatnonzero((low > 0) | (high < 0))
    try:
        slope = fixed_effects(spec, obs)
    except DataError:
        return
    fixed_low, fixed_high = slope.interval(0.95)
    if len(found) and fixed_low < 0 < fixed_high:
        name = f"stage {found[0] - 1}'s effect" if found[0] else "the average effect"
        warn(
            f"The 95% interval of {name} excludes zero, but that of two-way fixed effects with "
            f"clustered errors does not ({fixed_low:.3g} to {fixed_high:.3g}). So the finding "
            "rests on the model's form, and a stage can mistake a few units' jumps for an effect. "
            "Check it with fit.placebo() before you act on it."
            + " If the treatment arrived by group, pass group= too."
            * (spec.group is None),
            IdentificationWarning,
        )
    # The two often differ in size when effects change after entry, so only the sign is an alarm.
    elif (low[0] < 0 < fixed_low and high[0] < fixed_low) or (
        fixed_high < 0 < high[0] and fixed_high < low[0]
    ):
        warn(
            f"The 95% interval of the average effect ({low[0]:.3g} to {high[0]:.3g}) does not "
            f"overlap that of two-way fixed effects ({fixed_low:.3g} to {fixed_high:.3g}). The "
            "model leans on quiet units and on the change at entry, while fixed effects can be "
            "misled by effects that change after entry. Look at fit.plot_event_study() and "
            "fit.pre_trend() before you act on either.",
            IdentificationWarning,
        )

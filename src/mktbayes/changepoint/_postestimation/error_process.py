"""The robust errors' parameters in unconstrained form, with their prior.

In order they are atanh(autocorrelation), the logit of the units' spread, and, if the periods have
weights, the logit of their spread and their log weights. Each log weight is divided by roughly its
sd given that spread, or else a small spread would be the neck of a funnel. The skews are among the
common coefficients. _core/models/changepoint/errors/ describes the model.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit, gammaln, log_expit, logit

from mktbayes._utils.types import Floats, Ints

LEAST_SPREAD = 1e-3  # as in the sweep: each spread is uniform from this to one


class ErrorProcess(NamedTuple):
    """The first axis of each is the point. The paper's errors have an infinite `unit_df`."""

    autocorrelation: Floats  # point x 1, as is the next
    unit_df: Floats
    period_weight: Floats  # point x period, or ones if the periods have none
    log_prior: Floats


def unconstrain_process(parts: dict[str, Floats], period_rows: Ints) -> Floats:
    """From the `parts` of the kernel's draws, and the rows of each period that has a weight."""
    spreads = np.concatenate([parts["unit_spread"], parts["period_spread"]], axis=-1)
    logits = logit((spreads - LEAST_SPREAD) / (1 - LEAST_SPREAD))
    weights = np.log(parts["period_weight"])
    weights /= _log_weight_sd(2 / parts["period_spread"] ** 2, period_rows)
    return np.concatenate([np.arctanh(parts["autocorrelation"]), logits, weights], axis=-1)


def constrain_process(points: Floats, period_rows: Ints) -> ErrorProcess:
    """The log prior has its Jacobian. `points` has no columns if the errors are the paper's."""
    ones = np.ones((len(points), 1))
    if not points.shape[1]:
        return ErrorProcess(0 * ones, np.inf * ones, ones, np.zeros(len(points)))
    fisher_z, logits, weights = np.split(points, [1, 3], axis=1)
    # (1 + autocorrelation) / 2 is uniform too, and its logit is twice Fisher's z.
    uniforms = np.hstack([2 * fisher_z, logits])
    log_prior = math.log(2) + (log_expit(uniforms) + log_expit(-uniforms)).sum(axis=1)
    df = 2 / (LEAST_SPREAD + (1 - LEAST_SPREAD) * expit(logits)) ** 2
    if not len(period_rows):
        return ErrorProcess(np.tanh(fisher_z), df, ones, log_prior)
    unit_df, df = np.split(df, 2, axis=1)
    sd = _log_weight_sd(df, period_rows)
    logs = weights * sd
    density = log_weight_constant(df) + df * (logs - np.exp(2 * logs) / 2) + np.log(sd)
    return ErrorProcess(np.tanh(fisher_z), unit_df, np.exp(logs), log_prior + density.sum(axis=1))


def log_weight_constant(df: Floats) -> Floats:
    """The log density of a log weight is this + df * (log(weight) - weight^2 / 2)."""
    return np.asarray(math.log(2) + df / 2 * np.log(df / 2) - gammaln(df / 2))


def mean_relative_sd(df: Floats) -> Floats:
    """The mean of 1 / weight."""
    return np.asarray(np.exp(gammaln((df - 1) / 2) - gammaln(df / 2)) * np.sqrt(df / 2))


def _log_weight_sd(df: Floats, rows: Ints) -> Floats:
    return np.asarray((2 * (df + rows)) ** -0.5)

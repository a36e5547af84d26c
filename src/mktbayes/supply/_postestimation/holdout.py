"""The predictive density of held-out rows: equation 14 of Otter, Gilbride and Allenby."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from mktbayes._utils.errors import ConvergenceWarning, warn
from mktbayes._utils.types import Bools, Floats
from mktbayes.evidence import MAX_R_HAT, MAX_WEIGHT_SHARE
from mktbayes.panel import Table
from mktbayes.results import ess, r_hat
from mktbayes.sampling import Settings
from mktbayes.supply._sampler.layout import Layout
from mktbayes.supply._sampler.sampler import demand_log_likelihood, draw_points


def read_held_out(held_out: Any, table: Table) -> Bools:
    """The user's `held_out`, checked to be True or False for each row of the table."""
    if isinstance(held_out, pd.Series) and not held_out.index.equals(table.index):
        raise ValueError("held_out has another index than the table. Give it the same one.")
    mask = np.asarray(held_out)
    if mask.dtype != bool or mask.shape != table.kept.shape:
        raise ValueError(f"held_out must be True or False for each of {len(table.kept)} rows")
    return mask


def predictive_densities(
    layouts: Mapping[str, Layout], test_values: Floats, settings: Settings, cores: int | None
) -> pd.DataFrame:
    """Samples each layout's posterior, and averages the test rows' likelihood over its draws."""
    densities = {}
    for name, layout in layouts.items():
        points = draw_points(layout, settings, cores)
        log_likelihoods = demand_log_likelihood(layout, test_values, points, cores)
        densities[name] = _log_mean_likelihood(name, log_likelihoods)
    return pd.DataFrame.from_dict(densities, "index", columns=["log_predictive", "se"])


def _log_mean_likelihood(name: str, log_likelihoods: Floats) -> tuple[float, float]:
    """From chain x draw: the estimate, and its Monte Carlo error by the delta method."""
    weights = np.exp(log_likelihoods - log_likelihoods.max())
    if weights.sum() < 1 / MAX_WEIGHT_SHARE or r_hat(log_likelihoods) > MAX_R_HAT:
        warn(
            f"The predictive density {name!r} rests on a few draws, or its chains disagree. Raise "
            "draws, or hold out fewer rows.",
            ConvergenceWarning,
        )
    se = weights.std() / weights.mean() / np.sqrt(ess(weights, "mean"))
    return float(logsumexp(log_likelihoods) - np.log(log_likelihoods.size)), float(se)

"""Covariance priors and first states, in the form that _core/mcmc/covariance.pxd takes."""

from typing import NamedTuple

import numpy as np

from mktbayes._utils.types import Floats
from mktbayes.priors import LKJ, HalfT, InverseWishart
from mktbayes.sampling._chain import State


class CovariancePrior(NamedTuple):
    df: float
    rate: Floats
    scale: Floats  # fixed where the rate is infinite, and otherwise only a start
    concentration: float = 0
    barrier: float = 0

    def times(self, spread: Floats) -> "CovariancePrior":
        """The prior of the variables, once each is multiplied by its `spread`."""
        factor = spread if self.concentration else spread**2
        return self._replace(rate=self.rate / factor, scale=self.scale * factor)


def covariance_prior(prior: LKJ | HalfT | InverseWishart, size: int) -> CovariancePrior:
    if isinstance(prior, LKJ):
        scale = np.full(size, float(prior.scale))
        return CovariancePrior(
            prior.df, np.full(size, np.inf), scale, prior.concentration, prior.barrier
        )
    if isinstance(prior, InverseWishart):
        return CovariancePrior(
            size + prior.extra_df, np.full(size, np.inf), np.full(size, float(prior.scale))
        )
    scale = np.full(size, float(prior.df * prior.scale**2))
    return CovariancePrior(size + prior.df - 1, 1 / (2 * scale), scale)


def start_covariance(
    rng: np.random.Generator, name: str, prior: CovariancePrior, typical_sd: Floats
) -> State:
    """Standard deviations from half to twice `typical_sd`, with random correlations."""
    size = len(typical_sd)
    factor = rng.normal(size=(size, size + 12))
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    sd = np.where(prior.rate == 0, 1, typical_sd * 2 ** rng.uniform(-1, 1, size))
    cov = (factor @ factor.T) * np.outer(sd, sd)
    np.fill_diagonal(cov, sd**2)
    return {name: cov, f"{name}_scale": prior.scale.copy()}

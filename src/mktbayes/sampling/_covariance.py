"""Covariance priors and starting values, in the form that _core/mcmc/covariance.pxd takes."""

from typing import NamedTuple

import numpy as np

from mktbayes._utils.types import Floats
from mktbayes.priors import LKJ, HalfT, InverseWishart
from mktbayes.sampling._chain import State


class CovariancePrior(NamedTuple):
    """Any of the public covariance priors, as one set of numbers.

    With a concentration of zero it is an inverse Wishart(df, diag(scale)). Each scale is fixed if
    its rate is infinite, and otherwise has a Gamma(1/2, rate) prior, which makes the standard
    deviation half-t (Huang and Wand 2013).

    With a positive concentration it is LKJ, and each standard deviation is half-t(df, scale).

    Under both, a rate of zero fixes that variance at one.
    """

    df: float
    rate: Floats  # by variable
    scale: Floats  # by variable; where it is random, this is its starting value
    concentration: float = 0
    barrier: float = 0

    def times(self, spread: Floats) -> "CovariancePrior":
        """The prior of the covariance after each variable is multiplied by its `spread`."""
        factor = spread if self.concentration else spread**2
        return self._replace(rate=self.rate / factor, scale=self.scale * factor)


def covariance_prior(prior: LKJ | HalfT | InverseWishart, size: int) -> CovariancePrior:
    """Translate a public prior, for a `size` x `size` matrix."""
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
    """A random starting covariance and its prior's scale, as `name` and `name`_scale.

    Standard deviations are from half to twice `typical_sd`, except those that are fixed at one.
    """
    size = len(typical_sd)
    factor = rng.normal(size=(size, size + 12))
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    sd = np.where(prior.rate == 0, 1, typical_sd * 2 ** rng.uniform(-1, 1, size))
    cov = (factor @ factor.T) * np.outer(sd, sd)
    np.fill_diagonal(cov, sd**2)
    return {name: cov, f"{name}_scale": prior.scale.copy()}

"""A covariance in free coordinates, and its prior's density in them.

The coordinates are a lower triangle by rows: the log sds on its diagonal, and below that the
inverse hyperbolic tangents of the partial correlations.
"""

import numpy as np
from scipy.special import gammaln, multigammaln

from mktbayes._utils.types import Floats
from mktbayes.sampling._covariance import CovariancePrior


def unconstrain_covariance(cov: Floats) -> Floats:
    root, size = np.linalg.cholesky(cov), cov.shape[-1]
    beyond = np.sqrt(np.square(root[..., ::-1]).cumsum(axis=-1)[..., ::-1])
    rows, columns = np.tril_indices(size)
    free = np.arcsinh(root[..., rows, columns] / beyond[..., rows, np.minimum(columns + 1, rows)])
    free[..., rows == columns] = np.log(beyond[..., 0])
    return np.asarray(free)


def covariance_cholesky(free: Floats, prior: CovariancePrior) -> tuple[Floats, Floats]:
    """The lower root, and the log prior of `free`: an inverse Wishart, with any random scales
    integrated out."""
    size, df = len(prior.rate), prior.df
    square = np.zeros((*free.shape[:-1], size, size))
    square[..., *np.tril_indices(size)] = free
    log_sd, angles = np.diagonal(square, axis1=-2, axis2=-1), np.tril(square, -1)
    shrink = np.log(2) - np.logaddexp(angles, -angles)  # the log of sqrt(1 - partial^2)
    left = shrink.cumsum(axis=-1) - shrink + log_sd[..., None]
    root = np.exp(left) * (np.tanh(angles) + np.eye(size))
    density = size * np.log(2) + (size + 1) * log_sd.sum(axis=-1)
    density += (shrink * (size - np.arange(size))).sum(axis=(-2, -1))
    density -= (df + size + 1) * np.trace(left, axis1=-2, axis2=-1)
    density -= df * size / 2 * np.log(2) + multigammaln(df / 2, size)

    half = np.square(np.linalg.inv(root)).sum(axis=-2) / 2
    if np.isinf(prior.rate).all():
        return root, density + (df / 2 * np.log(prior.scale) - prior.scale * half).sum(axis=-1)
    each = np.log(prior.rate / np.pi) / 2 + gammaln((df + 1) / 2)
    return root, density + (each - (df + 1) / 2 * np.log(prior.rate + half)).sum(axis=-1)

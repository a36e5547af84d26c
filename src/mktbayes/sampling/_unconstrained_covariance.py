"""A covariance matrix as unconstrained parameters, and its prior's density in them.

The parameters are a lower triangle, by rows. Its diagonal has the log standard deviations. Entry
(i, j) below it is Fisher's z (the inverse hyperbolic tangent) of the partial correlation of
variables i and j, given those before j.
"""

import numpy as np
from scipy.special import gammaln, multigammaln

from mktbayes._utils.types import Floats
from mktbayes.sampling._covariance import CovariancePrior


def unconstrain_covariance(cov: Floats) -> Floats:
    """From (..., size, size) covariances to (..., size * (size + 1) / 2) parameters."""
    cholesky, size = np.linalg.cholesky(cov), cov.shape[-1]
    # Entry (i, j) is the norm of row i of the Cholesky factor, from column j on.
    tail_norms = np.sqrt(np.square(cholesky[..., ::-1]).cumsum(axis=-1)[..., ::-1])
    rows, columns = np.tril_indices(size)
    unconstrained = np.arcsinh(
        cholesky[..., rows, columns] / tail_norms[..., rows, np.minimum(columns + 1, rows)]
    )
    unconstrained[..., rows == columns] = np.log(tail_norms[..., 0])
    return np.asarray(unconstrained)


def covariance_cholesky(unconstrained: Floats, prior: CovariancePrior) -> tuple[Floats, Floats]:
    """The covariance's lower Cholesky factor, and the log prior density of `unconstrained`.

    The prior is an inverse Wishart, with any random scales integrated out.
    """
    size, df = len(prior.rate), prior.df
    square = np.zeros((*unconstrained.shape[:-1], size, size))
    square[..., *np.tril_indices(size)] = unconstrained
    log_sd, fisher_z = np.diagonal(square, axis1=-2, axis2=-1), np.tril(square, -1)
    log_sech = np.log(2) - np.logaddexp(fisher_z, -fisher_z)  # the log of sqrt(1 - partial^2)
    log_tail_norms = log_sech.cumsum(axis=-1) - log_sech + log_sd[..., None]
    cholesky = np.exp(log_tail_norms) * (np.tanh(fisher_z) + np.eye(size))
    # The log Jacobian of the covariance's entries with respect to the parameters.
    log_density = size * np.log(2) + (size + 1) * log_sd.sum(axis=-1)
    log_density += (log_sech * (size - np.arange(size))).sum(axis=(-2, -1))
    # The inverse Wishart's determinant and normalising constant.
    log_density -= (df + size + 1) * np.trace(log_tail_norms, axis1=-2, axis2=-1)
    log_density -= df * size / 2 * np.log(2) + multigammaln(df / 2, size)

    # Its factors that involve the scales, which need only the diagonal of the inverse.
    half_precision = np.square(np.linalg.inv(cholesky)).sum(axis=-2) / 2
    if np.isinf(prior.rate).all():
        return cholesky, log_density + (
            df / 2 * np.log(prior.scale) - prior.scale * half_precision
        ).sum(axis=-1)
    log_constant = np.log(prior.rate / np.pi) / 2 + gammaln((df + 1) / 2)
    return cholesky, log_density + (
        log_constant - (df + 1) / 2 * np.log(prior.rate + half_precision)
    ).sum(axis=-1)

"""The paper's Gibbs sampler in plain NumPy: one full conditional at a time, outcomes imputed."""

import numpy as np
from scipy import stats
from scipy.linalg import block_diag
from scipy.special import ndtr, ndtri


def paper_sampler(data, coef_sd, scale, extra_df, sweeps, seed):
    """For a balanced simulated panel. Returns rescaled draws, named as in a fit's posterior."""
    rng = np.random.default_rng(seed)
    shape = tuple(data[key].nunique() for key in ("household", "week", "store"))
    households, weeks, stores = shape
    visit, spend, price, feature = (
        data[name].to_numpy().reshape(shape) for name in ("visit", "spend", "price", "feature")
    )
    size = 2 * stores  # outcomes first
    design = np.zeros((households, weeks, size, size + 3))
    design[..., :size] = np.eye(size)
    design[:, :, :stores, size] = design[:, :, stores:, size + 1] = price
    design[:, :, stores:, size + 2] = feature
    products = np.einsum("htik,htjl->hijkl", design, design)
    latent = np.concatenate([np.log(np.where(visit, spend, 20)), visit - 0.5], axis=2)
    unit_coef, mean = np.zeros((households, size + 3)), np.zeros(size + 3)
    errors, unit_cov = np.eye(size), np.eye(size + 3)

    def gaussian(precision, linear_term):
        chol = np.linalg.cholesky(precision)
        noisy = linear_term[..., None] + chol @ rng.normal(size=(*linear_term.shape, 1))
        return np.linalg.solve(precision, noisy)[..., 0]

    def covariance(rows):
        n, k = rows.shape
        return stats.invwishart.rvs(n + k + extra_df, scale * np.eye(k) + rows.T @ rows, 1, rng)

    draws = []
    for _ in range(sweeps):
        precision, unit_precision = np.linalg.inv(errors), np.linalg.inv(unit_cov)
        unit_coef = gaussian(
            np.einsum("ij,hijkl->hkl", precision, products) + unit_precision,
            np.einsum("htik,hti->hk", design, latent @ precision) + unit_precision @ mean,
        )
        fitted = np.einsum("htik,hk->hti", design, unit_coef)
        for j in range(size):
            sd, visited = precision[j, j] ** -0.5, visit[..., j % stores] == 1
            centre = latent[..., j] - (latent - fitted) @ precision[j] * sd**2
            if j < stores:
                latent[..., j] = np.where(visited, latent[..., j], rng.normal(centre, sd))
            else:
                sign = np.where(visited, 1, -1)
                tail = rng.random(visited.shape) * ndtr(sign * centre / sd)
                latent[..., j] = centre - sign * sd * ndtri(tail)
        mean = gaussian(
            households * unit_precision + np.eye(size + 3) / coef_sd**2,
            unit_precision @ unit_coef.sum(axis=0),
        )
        errors = covariance((latent - fitted).reshape(-1, size))
        unit_cov = block_diag(*map(covariance, np.split(unit_coef - mean, [size], axis=1)))

        sd = np.sqrt(np.diag(errors))
        divisor = np.r_[np.ones(stores), sd[stores:], 1, sd[stores], sd[stores]]
        scaled, cov = mean / divisor, unit_cov / np.outer(divisor, divisor)
        draws.append({
            "outcome_intercept": scaled[:stores], "selection_intercept": scaled[stores:size],
            "outcome_coef": scaled[size : size + 1], "selection_coef": scaled[size + 1 :],
            "error_sd": sd[:stores], "error_corr": errors / np.outer(sd, sd),
            "intercept_cov": cov[:size, :size], "coef_cov": cov[size:, size:],
            "first_unit": unit_coef[0] / divisor,
        })  # fmt: skip
    return {name: np.array([draw[name] for draw in draws]) for name in draws[0]}

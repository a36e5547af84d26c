"""A plain NumPy version of the probit game, and derivatives by finite differences."""

import itertools

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr


def utilities(index, alpha):
    """Bisection on the sum of the probabilities, around bisection on each player's utility."""
    players = index.shape[-1]

    def bisect(increasing, low, high):
        for _ in range(28):
            middle = (low + high) / 2
            above = increasing(middle) > 0
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        return (low + high) / 2

    def utilities_given(total):
        target = index + alpha * total
        half_width = np.abs(alpha) + 1e-3
        return bisect(
            lambda u: u + alpha * ndtr(u) - target, target - half_width, target + half_width
        )

    zeros = np.zeros((*index.shape[:-1], 1))
    utility = utilities_given(
        bisect(
            lambda s: s - ndtr(utilities_given(s)).sum(-1, keepdims=True), zeros, zeros + players
        )
    )
    rivals = 1 - np.eye(players)
    for _ in range(3):  # dense Newton steps give the last digits
        density = np.exp(-(utility**2) / 2) / np.sqrt(2 * np.pi)
        jacobian = np.eye(players) - (alpha * density)[..., None, :] * rivals
        residual = index + alpha * (ndtr(utility) @ rivals) - utility
        utility = utility + np.linalg.solve(jacobian, residual[..., None])[..., 0]
    return utility


def log_likelihood(index, signs, alpha, gamma, nodes=21, pairwise=False):
    """By game. The last axis of `index` is players, and `alpha` and `gamma` broadcast with it."""
    places, weights = np.polynomial.hermite_e.hermegauss(nodes)
    shape = (-1, *[1] * index.ndim)
    logs = log_ndtr(signs * utilities(index + gamma * places.reshape(shape), alpha))
    players = range(index.shape[-1])
    groups = itertools.combinations(players, 2) if pairwise and len(players) > 1 else [players]
    weights = (weights / weights.sum()).reshape(shape[:-1])
    return sum(logsumexp(logs[..., list(group)].sum(-1), axis=0, b=weights) for group in groups)


def differences(function, point, step):
    """The value, gradient and Hessian, by Richardson's rule. `function` takes a stack of points."""

    def central(h):
        moves = h * np.eye(len(point))
        corners = [point + a * moves[:, None] + b * moves for a in (1, -1) for b in (1, -1)]
        values = function(np.reshape(corners, (-1, len(point))))
        pp, pm, mp, mm = values.reshape(4, len(point), len(point), *values.shape[1:])
        return np.einsum("ii...->i...", pp - mm) / (4 * h), (pp - pm - mp + mm) / (4 * h * h)

    levels = zip(*(central(step / halved) for halved in (1, 2, 4)), strict=True)
    return function(point[None])[0], *((a - 20 * b + 64 * c) / 45 for a, b, c in levels)

"""Geweke's joint-distribution test, in its exact paired form.

Draw parameters and data from the model, then run the sampler on those data from those parameters.
A correct sampler leaves the joint distribution as it was, so every statistic of the parameters and
the data has the same mean before and after. Replicates are independent, so the z-scores need no
estimate of autocorrelation.
"""

import numpy as np
import pytest
from scipy import stats

from mktbayes.priors import LKJ, InverseWishart

FALSE_ALARM_RATE = 1e-3  # of one whole test, over all of its statistics
REPLICATES = 4000


def failures(experiment, replicates=REPLICATES):
    z, limit, stickiness = compare(experiment, replicates, seed=0)
    assert stickiness < 0.995, "some parameter hardly moves, so the test says nothing of it"
    return {name: round(value, 1) for name, value in z.items() if not abs(value) < limit}


def is_caught(experiment):
    """A sabotage that shows in a few replicates needs no more."""
    return any(failures(experiment, count) for count in (REPLICATES // 8, REPLICATES))


def variants(names, *always):
    """All but a few are left to `make validate`."""
    assert set(always) <= set(names)
    return [pytest.param(name, marks=[pytest.mark.long] * (name not in always)) for name in names]


def sized_variants(names, *always):
    """Each name with its replicates: all for `make validate`, and a quarter for a few in CI."""
    whole = [pytest.param(name, REPLICATES, marks=pytest.mark.long) for name in names]
    return [*whole, *((name, REPLICATES // 4) for name in always)]


def compare(replicate, count, seed):
    """`replicate(rng)` gives the statistics before and after, as two dicts of arrays.

    Returns the z-scores by name, the limit for them, and the highest before-after correlation.
    """
    rng = np.random.default_rng(seed)
    pairs = [replicate(rng) for _ in range(count)]
    names = [f"{k}[{i}]" for k, values in pairs[0][0].items() for i in range(np.size(values))]
    flat = [[np.concatenate([np.ravel(v) for v in side.values()]) for side in p] for p in pairs]
    # Bounded, because the priors have heavy tails; squared too, to see a wrong spread.
    bounded = np.arctan(flat)
    before, after = np.concatenate([bounded, bounded**2], axis=2).swapaxes(0, 1)
    names += [f"{name} squared" for name in names]
    change = after - before
    z = change.mean(axis=0) / change.std(axis=0, ddof=1) * np.sqrt(count)
    stickiness = (stats.zscore(before) * stats.zscore(after)).mean(axis=0).max()
    limit = stats.norm.isf(FALSE_ALARM_RATE / 2 / len(z))
    return dict(zip(names, z, strict=True)), limit, stickiness


def draw_covariance(rng, prior, size, held=0):
    """A covariance and the scale of its inverse Wishart, straight from the priors' definitions.

    The first `held` variances are one.
    """
    if not size:
        return np.zeros((0, 0)), np.zeros(0)
    if isinstance(prior, LKJ):
        sd = prior.scale * np.abs(rng.standard_t(prior.df, size))
        sd[:held] = 1
        corr = lkj(rng, size, prior.concentration)
        while rng.exponential() < prior.barrier * (np.trace(np.linalg.inv(corr)) - size):
            corr = lkj(rng, size, prior.concentration)
        return corr * np.outer(sd, sd), np.full(size, float(prior.scale))
    if isinstance(prior, InverseWishart):
        df, scale = size + prior.extra_df, np.full(size, float(prior.scale))
    else:
        df, scale = size + prior.df - 1, prior.df * prior.scale**2 * rng.chisquare(1, size)
    rows = rng.normal(size=(int(df), size)) / np.sqrt(scale)
    assert df == int(df)
    cov = np.linalg.inv(rows.T @ rows)
    sd = np.where(np.arange(size) < held, np.sqrt(np.diag(cov)), 1)
    cov = (cov + cov.T) / 2 / np.outer(sd, sd)
    cov[range(held), range(held)] = 1
    return cov, scale / sd**2


def lkj(rng, size, concentration):
    """By partial correlations on a C-vine (Lewandowski, Kurowicka and Joe 2009)."""
    root = np.zeros((size, size))
    for i in range(size):
        left = 1.0
        for j in range(i):
            shape = concentration + (size - 2 - j) / 2
            root[i, j] = (2 * rng.beta(shape, shape) - 1) * np.sqrt(left)
            left -= root[i, j] ** 2
        root[i, i] = np.sqrt(left)
    corr = root @ root.T
    np.fill_diagonal(corr, 1)
    return corr

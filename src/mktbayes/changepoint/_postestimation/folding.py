"""Folding together the posterior's modes that differ in which stage is empty.

If the data have fewer changepoints than the model, the empty stage may come first, last or in
between, and no one normal fits those modes. A *fold* moves each point's shortest stage forward to
one place, by the sweep's swaps (_core/models/changepoint/stage_swap.pxi). The density of a folded
point is the sum over its *images*, the points that fold to it. So its integral is still the
evidence, whether or not the modes mirror each other exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from mktbayes._utils.types import Floats, Ints
from mktbayes.changepoint._postestimation.marginal import Marginal
from mktbayes.priors import HalfT
from mktbayes.results import triangle
from mktbayes.sampling import covariance_cholesky, covariance_prior, unconstrain_covariance

RIDGE = 1e-13  # relative: it lets a covariance that is singular but for rounding be factorised


@dataclass(frozen=True)
class Fold:
    """Moves to `place` the shortest of the stages from there on. Points are point x parameter."""

    marginal: Marginal
    place: int
    unfolded_density: Callable[[Floats], Floats]

    @property
    def stages(self) -> range:
        """Those that it may move. Each gives an image."""
        return range(self.place, self.marginal.rows.stages)

    def apply(self, points: Floats) -> Floats:
        shortest, folded = self._shortest(points), points.copy()
        for stage in self.stages:
            chosen = shortest == stage
            folded[chosen] = self._swap(points[chosen], range(stage - 1, self.place - 1, -1))[0]
        return folded

    def log_density(self, folded: Floats) -> Floats:
        return np.asarray(logsumexp(self.image_densities(folded), axis=0))

    def image_densities(self, folded: Floats) -> Floats:
        """stage x point: the log density that comes from the image whose shortest stage it is."""
        found = np.full((len(self.stages), len(folded)), -np.inf)
        for row, stage in zip(found, self.stages, strict=True):
            image, log_jacobian = self._swap(folded, range(self.place, stage))
            if (folds := self._shortest(image) == stage).any():
                row[folds] = self.unfolded_density(image[folds]) + log_jacobian[folds]
        return found

    def share_elsewhere(self, points: Floats) -> float:
        """The mean share of a folded point's density that is not the point's own."""
        images = self.image_densities(self.apply(points))
        own = images[self._shortest(points) - self.place, np.arange(len(points))]
        return float(1 - np.exp(own - logsumexp(images, axis=0)).mean())

    def _shortest(self, points: Floats) -> Ints:
        """By the mean response times. The last stage has the one that a swap would give it."""
        coef = self.marginal.coef
        times = self.marginal.population(points)[:, 0, coef.n_linear : coef.n_varying]
        lengths = np.column_stack([times, self._oldest - times[:, -1]])
        return np.asarray(self.place + lengths[:, self.place :].argmin(axis=1))

    @property
    def _oldest(self) -> float:
        return self.marginal.sampler.span - 1

    def _swap(self, points: Floats, stages: range) -> tuple[Floats, Floats]:
        """Swaps each of `stages` in turn with the next. Also returns the log Jacobian."""
        if not stages or not len(points):
            return points, np.zeros(len(points))
        marginal, coef = self.marginal, self.marginal.coef
        size = coef.population_shape[1]
        # Swaps keep volumes among covariances, and any exchangeable prior's density. So what they
        # change in that density of the unconstrained parameters is the Jacobian.
        exchangeable, units = covariance_prior(HalfT(), size), slice(-triangle(size), None)
        cholesky, before = covariance_cholesky(points[:, units], exchangeable)
        population = marginal.population(points)
        for stage in stages:
            order, last = np.arange(size), stage + 1 == coef.times
            effect, time = coef.n_random + stage, coef.n_linear + stage
            for at in [effect] if last else [effect, time]:
                order[[at, at + 1]] = at + 1, at
            population, cholesky = population[..., order], cholesky[:, order]
            if last:
                cholesky[:, time] *= -1
                population[..., time] *= -1
                population[:, 0, time] += self._oldest
        swapped = points.copy()
        swapped[:, marginal.population_columns] = population[:, marginal.is_free]
        cov = cholesky @ cholesky.swapaxes(1, 2)
        swapped[:, units] = unconstrain_covariance(cov * (1 + RIDGE * np.eye(size)))
        return swapped, before - covariance_cholesky(swapped[:, units], exchangeable)[1]

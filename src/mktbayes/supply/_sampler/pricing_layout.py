"""The pricing model's `Layout`. src/_core/models/supply/pricing.pxi lists what its point holds."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.special import log_ndtr, logsumexp

from mktbayes._utils.types import Bools, Floats
from mktbayes.supply._priors import PricingPriors
from mktbayes.supply._sampler.layout import bundle_rows

STORIES = (None, "random_costs", "common_shocks", "varying_elasticity")
DEMAND_ONLY, RANDOM_COSTS, COMMON_SHOCKS, VARYING_ELASTICITY = range(4)
SUPPLY_VARIANCES = ((), ("supply",), ("supply", "shock"), ("supply", "elasticity"))  # by story


@dataclass(frozen=True)
class PricingLayout:
    kind: ClassVar[str] = "pricing"
    n_derived: ClassVar[int] = 0
    n_unit_values: ClassVar[int] = 0

    story: int
    cost_unknown: bool
    priors: PricingPriors
    centre: Floats  # the means of the log price and of each control
    values: Floats  # row x (log quantity, log price, margin, controls...)
    observed: Bools  # row: whether its quantity counts
    table: Floats  # bundle x column x lane: those two, as the kernel reads them
    with_demand: bool = True
    with_supply: bool = True

    @classmethod
    def from_rows(
        cls,
        values: Floats,
        observed: Bools,
        supply: str | None,
        cost_unknown: bool,
        priors: PricingPriors,
    ) -> Self:
        story, centre = STORIES.index(supply), _regressors(values).mean(axis=0)
        table = _table(values, observed)
        return cls(story, cost_unknown and bool(supply), priors, centre, values, observed, table)

    def with_rows(self, values: Floats, observed: Bools) -> Self:
        return replace(self, values=values, observed=observed, table=_table(values, observed))

    def without_demand(self) -> Self:
        return replace(self.with_rows(self.values, np.zeros_like(self.observed)), with_demand=False)

    def without_supply(self) -> Self:
        return replace(self, with_supply=False, cost_unknown=False)

    def log_prior_mass(self) -> float:
        priors = self.priors
        if self.story != VARYING_ELASTICITY:
            return float(log_ndtr(-1 / priors.coef_sd)) * (self.story != DEMAND_ONLY)
        # Every row's elasticity is below -1 if the largest is. So average over a grid of the
        # largest of n standard normals, and of the log gamma variate in the variance's prior.
        n, shape = len(self.values), priors.variance_shape
        largest, spread = np.linspace(-7, 9, 321)[:, None], 1 / shape + shape**-0.5
        log_gamma = np.log(shape) + np.linspace(-20 * spread, 8 * min(spread, 1), 1001)
        logs = (n - 1) * log_ndtr(largest) - largest**2 / 2 + shape * log_gamma - np.exp(log_gamma)
        sd = priors.variance_scale**0.5 * np.exp(-log_gamma.clip(-600) / 2)
        below = log_ndtr((-1 - sd * largest).clip(-1e100) / priors.coef_sd)
        return float(logsumexp(logs + below) - logsumexp(logs))

    @property
    def has_supply(self) -> bool:
        return self.story != DEMAND_ONLY and self.with_supply

    @property
    def n_parameters(self) -> int:
        supply = self.cost_unknown + len(SUPPLY_VARIANCES[self.story])
        return 1 + supply + (1 + len(self.centre)) * self.with_demand

    def rough_posterior(self) -> tuple[Floats, Floats]:
        """From a ridge regression of demand, and from the margins' mean and variance."""
        margin, n_rows = self.values[:, 2], len(self.values)
        values = self.values[self.observed] if self.with_demand else self.values
        # The constant is second, as in a point of the model without a supply side.
        design = np.insert(_regressors(values) - self.centre, 1, 1, axis=1)
        cholesky = _ridge_cholesky(design)
        coef = cholesky @ (cholesky.T @ (design.T @ values[:, 0]))
        min_variance = 2 * self.priors.variance_scale / n_rows
        variance = float(np.mean(np.square(values[:, 0] - design @ coef)) + min_variance)
        cholesky = np.sqrt(variance) * cholesky
        default_sd = min(2 / n_rows, 0.25) ** 0.5  # about that of a log variance
        if self.story == DEMAND_ONLY:
            return np.append(coef, np.log(variance)), block_diag(cholesky, default_sd)

        # The elasticity whose markup is the mean margin, if the margins are known.
        elasticity = -2.5 if self.cost_unknown else 1 / np.expm1(-np.clip(margin.mean(), 0.2, 3))
        if not self.with_supply:
            elasticity = min(coef[0], -1.1)
        point = [elasticity if self.story == VARYING_ELASTICITY else np.log(-1 - elasticity)]
        point += [margin.mean()] * self.cost_unknown
        spread = margin.var() / 2 + min_variance if self.with_supply else variance / 2
        point += [np.log(spread)] * len(SUPPLY_VARIANCES[self.story])
        if self.story == COMMON_SHOCKS:  # the logs of the two variances' sum and ratio
            point[-2:] = point[-1] + np.log(2), 0
        diagonal: list[Any] = [default_sd * np.eye(len(point))]
        if self.with_demand:
            point += [*coef[1:], np.log(variance)]
            diagonal += [cholesky[1:, 1:], default_sd]
        return np.array(point), block_diag(*diagonal)

    def mode_starts(self) -> list[Floats]:
        return []

    def parameters(self, draws: Floats) -> dict[str, Floats]:
        """Undoes the transformations to a point, as `pricing_density` in pricing.pxi does."""
        first, *unread = np.moveaxis(draws, -1, 0)
        elasticity = -1 - np.exp(first) if self.story in (RANDOM_COSTS, COMMON_SHOCKS) else first
        supply: dict[str, Floats] = {}
        if self.cost_unknown:
            excess = -1 - elasticity
            if self.story == VARYING_ELASTICITY:
                excess = np.log1p(np.exp(excess.clip(-100, 100)))
            supply["log_cost"] = unread.pop(0) - np.log1p(1 / excess)
        if self.story == COMMON_SHOCKS:
            log_sum, log_ratio = unread[:2]
            unread[:2] = log_sum - np.logaddexp(0, log_ratio), log_sum - np.logaddexp(0, -log_ratio)
        for name in SUPPLY_VARIANCES[self.story]:
            supply[f"{name}_variance"] = np.exp(unread.pop(0))
        mean_log_quantity, *coef, log_variance = unread
        intercept = mean_log_quantity - np.stack([elasticity, *coef], axis=-1) @ self.centre
        demand = {"intercept": intercept, "elasticity": elasticity}
        demand |= {"coef": np.stack(coef, axis=-1)} if coef else {}
        return demand | {"demand_variance": np.exp(log_variance)} | supply


def _table(values: Floats, observed: Bools) -> Floats:
    return bundle_rows([np.ones_like(observed), observed], values)


def _regressors(values: Floats) -> Floats:
    """The log price and the controls."""
    return np.delete(values, [0, 2], axis=1)


def _ridge_cholesky(design: Floats) -> Floats:
    """The lower Cholesky factor of (X'X + I / 10)^-1.

    A QR decomposition avoids forming X'X, which collinear columns in large units would make
    numerically singular. Reversing the columns makes the factor lower triangular.
    """
    eye = np.eye(design.shape[1])
    upper = np.linalg.qr(np.vstack([design[:, ::-1], 0.1**0.5 * eye]))[1]
    lower = solve_triangular(upper, eye)[::-1, ::-1]
    return np.asarray(lower * np.sign(np.diag(lower)))

"""The Cobb-Douglas model's `Layout`.

src/_core/models/supply/production.pxi lists what its point holds, and explains the rotation of the
first-order conditions into contrasts and a mean condition.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.linalg import block_diag, helmert

from mktbayes._utils.types import Bools, Floats
from mktbayes.supply._priors import CobbDouglasPriors
from mktbayes.supply._sampler.layout import bundle_rows

STORIES = ("free", "positive", "fixed_effects", "random_effects")
FREE, POSITIVE, FIXED_EFFECTS, RANDOM_EFFECTS = range(4)
N_NODES = 16


@dataclass(frozen=True)
class ProductionLayout:
    kind: ClassVar[str] = "production"

    story: int
    priors: CobbDouglasPriors
    nodes: Floats  # node x (abscissa, log weight + abscissa^2 / 2), of Gauss-Hermite
    # Sufficient statistics of the inputs, which `with_rows` leaves as they are.
    n_rows: int
    centre: Floats  # input: the mean logs
    rotation: Floats  # contrast x input: orthonormal, and chosen to make the contrasts uncorrelated
    contrast_squares: Floats  # contrast: sums of squares
    input_slopes: Floats  # contrast: of a unit's mean log input on its contrasts
    residual_squares: float  # of that regression
    # The rows whose outputs enter the likelihood.
    values: Floats  # row x (output, log inputs...)
    observed: Bools  # row: whether its output counts
    table: Floats  # bundle x column x lane: those two, as the kernel reads them
    with_demand: bool = True

    @classmethod
    def from_rows(
        cls, values: Floats, observed: Bools, story: int, priors: CobbDouglasPriors
    ) -> Self:
        centre = values[:, 1:].mean(axis=0)
        logs, rotation = values[:, 1:] - centre, helmert(len(centre))
        rotation = np.linalg.eigh(rotation @ logs.T @ logs @ rotation.T)[1].T @ rotation
        contrasts, mean_log = -logs @ rotation.T, logs.mean(axis=1)
        squares = np.square(contrasts).sum(axis=0)
        # Inputs in a fixed ratio leave a contrast that is only rounding error. Its slope is zero.
        slopes = np.where(squares > 1e-20, mean_log @ contrasts / squares.clip(1e-20), 0)
        abscissas, weights = np.polynomial.hermite_e.hermegauss(N_NODES)
        return cls(
            story=story,
            priors=priors,
            nodes=np.column_stack([abscissas, np.log(weights / weights.sum()) + abscissas**2 / 2]),
            n_rows=len(values),
            centre=centre,
            rotation=rotation,
            contrast_squares=squares,
            input_slopes=slopes,
            residual_squares=float(np.square(mean_log - contrasts @ slopes).sum()),
            values=values,
            observed=observed,
            table=np.empty(0),
        ).with_rows(values, observed)

    def with_rows(self, values: Floats, observed: Bools) -> Self:
        logs = values[:, 1:] - self.centre
        contrasts = -logs @ self.rotation.T
        residual = logs.mean(axis=1) - contrasts @ self.input_slopes
        table = bundle_rows([observed], np.column_stack([values[:, 0], residual, logs, contrasts]))
        return replace(self, values=values, observed=observed, table=table)

    def without_demand(self) -> Self:
        return replace(self, with_demand=False)

    @property
    def has_supply(self) -> bool:
        return self.story >= FIXED_EFFECTS

    @property
    def n_parameters(self) -> int:
        supply = 2 * len(self.centre) * self.has_supply + (self.story == RANDOM_EFFECTS)
        return 1 + len(self.centre) + supply + self.with_demand

    @property
    def n_derived(self) -> int:
        n_inputs = len(self.centre)
        return 1 + n_inputs + (2 + n_inputs**2) * self.has_supply

    @property
    def n_unit_values(self) -> int:
        return len(self.values) * (self.story == RANDOM_EFFECTS and self.with_demand)

    def rough_posterior(self) -> tuple[Floats, Floats]:
        """From a ridge regression of log output on log inputs, with small outputs raised first."""
        output, n_inputs = self.values[self.observed, 0], len(self.centre)
        scale = np.abs(output).mean() or 1.0
        design = np.insert(self.values[self.observed, 1:] - self.centre, 0, 1, axis=1)
        inverse = np.linalg.inv(design.T @ design + 0.05 * np.eye(1 + n_inputs))
        log_output = np.log(output.clip(scale / 20) / scale)
        coef = inverse @ design.T @ log_output
        cov = (np.var(log_output - design @ coef) + 1e-4) * inverse
        coef[0] += np.log(scale)
        log_error_sd = np.log(np.std(output - np.exp(design @ coef)) + 1e-3 * scale)
        log_sd_variance = min(1 / len(output), 0.25)
        if self.story != FREE:
            exponents, cov = coef[1:].clip(0.05), block_diag(cov[0, 0], 0.1 * np.eye(n_inputs))
            coef[1:] = np.log(exponents / (max(1 - exponents.sum(), 0.2) if self.has_supply else 1))
        # The supply side's parameters are measured from their estimates, so they start at zero.
        supply_variances = [log_sd_variance, *[1.0] * (2 * n_inputs - 1)] * self.has_supply
        supply_variances += [1.0] * (self.story == RANDOM_EFFECTS)
        point = [*coef, *np.zeros(len(supply_variances)), *[log_error_sd] * self.with_demand]
        variances = np.diag([*supply_variances, *[log_sd_variance] * self.with_demand])
        return np.array(point), np.linalg.cholesky(block_diag(cov, variances))

    def mode_starts(self) -> list[Floats]:
        """With random effects, the variation that a unit's inputs share has two explanations.

        It may be allocation error, or a response to the unit's intercept. The point's last two
        values are the logit of the intercepts' share in it, and the log sd of the output error.
        """
        if self.story != RANDOM_EFFECTS or not self.with_demand:
            return []
        errors = self.rough_posterior()[0]
        intercepts = errors.copy()
        errors[-2], intercepts[-2] = -4, 9
        intercepts[-1] = np.log(self.values[self.observed, 0].std() / 2 + np.exp(errors[-1]))
        return [errors, intercepts]

    def parameters(self, draws: Floats) -> dict[str, Floats]:
        """A draw is a point, and then what `report_derived` in production.pxi writes."""
        n_inputs, n_contrasts = len(self.centre), len(self.rotation)
        point, intercept, exponent, supply = np.split(
            draws, np.cumsum([self.n_parameters, 1, n_inputs]), axis=-1
        )
        named = {"log_intercept": intercept[..., 0], "exponent": exponent}
        named["error_sd"] = np.exp(point[..., -1])
        if not self.has_supply:
            return named
        intercept_var, error_var, mean_log_price, contrast_prices, slopes, contrast_cov = np.split(
            supply, np.cumsum([1, 1, 1, n_contrasts, n_contrasts]), axis=-1
        )
        if self.story == RANDOM_EFFECTS:
            named["log_intercept_sd"] = np.sqrt(intercept_var[..., 0])
        named["log_shadow_price"] = mean_log_price + contrast_prices @ self.rotation
        # The allocation errors are these loadings times the contrasts' errors, plus the error of
        # the mean condition's regression, which all inputs share.
        loadings = self.rotation.T + slopes[..., None, :]
        contrast_cov = contrast_cov.reshape(*draws.shape[:-1], n_contrasts, n_contrasts)
        named["allocation_cov"] = (
            loadings @ contrast_cov @ loadings.swapaxes(-1, -2) + error_var[..., None]
        )
        return named

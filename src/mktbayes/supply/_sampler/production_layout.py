"""The Cobb-Douglas model's `Layout`.

src/_core/models/supply/production.pxi lists what its point holds, and explains the rotation of the
first-order conditions into contrasts and a mean condition.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.linalg import block_diag, helmert
from scipy.special import erf, softmax

from mktbayes._utils.types import Bools, Floats
from mktbayes.supply._priors import CobbDouglasPriors
from mktbayes.supply._sampler.layout import bundle_rows

STORIES = ("free", "positive", "fixed_effects", "random_effects")
FREE, POSITIVE, FIXED_EFFECTS, RANDOM_EFFECTS = range(4)
N_NODES = 16
GAUSS_NEWTON_STEPS = 20
N_CELLS = 1000  # of the grid over the exponents' sum


@dataclass(frozen=True)
class ProductionLayout:
    kind: ClassVar[str] = "production"

    story: int
    has_prices: bool
    priors: CobbDouglasPriors
    nodes: Floats  # node x (abscissa, log weight + abscissa^2 / 2), of Gauss-Hermite
    # Sufficient statistics of the inputs, which `with_rows` leaves as they are.
    n_rows: int
    centre: Floats  # input: the mean logs
    spending_centre: Floats  # input: those of input times price, or `centre` without prices
    rotation: Floats  # contrast x input: orthonormal, and chosen to make the contrasts uncorrelated
    contrast_squares: Floats  # contrast: sums of squares
    input_slopes: Floats  # contrast x (log inputs..., mean log spending): those on the contrasts
    residual_factor: Floats  # square: F, with F'F the cross products of that regression's residuals
    # The rows whose outputs enter the likelihood.
    values: Floats  # row x (output, log inputs..., any log prices...)
    observed: Bools  # row: whether its output counts
    table: Floats  # bundle x column x lane: those two, as the kernel reads them
    with_demand: bool = True
    with_supply: bool = True

    @classmethod
    def from_rows(
        cls,
        values: Floats,
        observed: Bools,
        story: int,
        priors: CobbDouglasPriors,
        has_prices: bool = False,
    ) -> Self:
        logs, spending = _inputs_and_spending(values, has_prices)
        centre, spending_centre = logs.mean(axis=0), spending.mean(axis=0)
        logs, spending, rotation = logs - centre, spending - spending_centre, helmert(len(centre))
        rotation = np.linalg.eigh(rotation @ spending.T @ spending @ rotation.T)[1].T @ rotation
        contrasts, columns = -spending @ rotation.T, np.column_stack([logs, spending.mean(axis=1)])
        squares = np.square(contrasts).sum(axis=0)[:, None]
        # Inputs in a fixed ratio leave a contrast that is only rounding error. Its slopes are zero.
        slopes = np.where(squares > 1e-20, contrasts.T @ columns / squares.clip(1e-20), 0)
        padding = np.zeros((columns.shape[1],) * 2)  # keeps the factor square with few rows
        factor = np.linalg.qr(np.vstack([columns - contrasts @ slopes, padding]))[1]
        abscissas, weights = np.polynomial.hermite_e.hermegauss(N_NODES)
        return cls(
            story=story,
            has_prices=has_prices,
            priors=priors,
            nodes=np.column_stack([abscissas, np.log(weights / weights.sum()) + abscissas**2 / 2]),
            n_rows=len(values),
            centre=centre,
            spending_centre=spending_centre,
            rotation=rotation,
            contrast_squares=squares[:, 0],
            input_slopes=slopes,
            residual_factor=np.ascontiguousarray(factor),
            values=values,
            observed=observed,
            table=np.empty(0),
        ).with_rows(values, observed)

    def with_rows(self, values: Floats, observed: Bools) -> Self:
        logs, spending = _inputs_and_spending(values, self.has_prices)
        logs, spending = logs - self.centre, spending - self.spending_centre
        columns = [values[:, 0], spending.mean(axis=1), logs, -spending @ self.rotation.T]
        table = bundle_rows([observed], np.column_stack(columns))
        return replace(self, values=values, observed=observed, table=table)

    def without_demand(self) -> Self:
        return replace(self, with_demand=False)

    def without_supply(self) -> Self:
        return replace(self, with_supply=False)

    def log_prior_mass(self) -> float:
        """The chance that the half-normal exponents sum to under one, by convolution."""
        if self.story < FIXED_EFFECTS:
            return 0.0
        n_inputs, sd = len(self.centre), self.priors.exponent_sd
        # Each exponent is rounded to the nearest point of a grid, whose last point counts half.
        width = min(1, 10 * n_inputs * sd) / N_CELLS
        cell = np.diff(erf((np.arange(N_CELLS + 1) + 0.5) * width / sd / 2**0.5), prepend=0)
        of_sum, log_mass = np.ones(1), 0.0
        for _ in range(n_inputs):
            of_sum = np.convolve(of_sum, cell)[: N_CELLS + 1]
            of_sum, log_mass = of_sum / of_sum.sum(), log_mass + np.log(of_sum.sum())
        return float(log_mass + np.log1p(-of_sum[-1] / 2))

    @property
    def has_supply(self) -> bool:
        return self.story >= FIXED_EFFECTS and self.with_supply

    @property
    def n_supply_parameters(self) -> int:
        """Items 3 to 6 of a point."""
        return (2 + len(self.rotation) * (1 if self.has_prices else 2)) * self.has_supply

    @property
    def n_parameters(self) -> int:
        supply = self.n_supply_parameters + (self.story == RANDOM_EFFECTS)
        return 1 + len(self.centre) + supply + self.with_demand

    @property
    def n_derived(self) -> int:
        n_inputs = len(self.centre)
        return 1 + n_inputs + (2 + n_inputs**2) * self.has_supply

    @property
    def n_unit_values(self) -> int:
        return len(self.values) * (
            self.story == RANDOM_EFFECTS and self.with_demand and self.with_supply
        )

    def rough_posterior(self) -> tuple[Floats, Floats]:
        """From a ridge regression of output, by nonlinear least squares."""
        output, n_inputs = self.values[self.observed, 0], len(self.centre)
        coef, cov, log_error_sd = _fit_production(
            output, self.values[self.observed, 1 : 1 + n_inputs] - self.centre
        )
        log_sd_variance = min(1 / len(output), 0.25)
        if self.story != FREE:
            exponents, on_simplex = coef[1:].clip(0.05), self.story >= FIXED_EFFECTS
            slack = max(1 - exponents.sum(), 0.2) if on_simplex else 1
            # The delta method, while it gives a start that is not far out.
            jacobian = block_diag(1, np.diag(1 / exponents) + on_simplex / slack)
            cov = jacobian @ cov @ jacobian.T
            shrink = np.append(1, np.sqrt(0.1 / np.diag(cov)[1:]).clip(max=1))
            cov = cov * np.outer(shrink, shrink) + 1e-6 * np.diag(np.diag(cov) * shrink**2)
            if self.has_prices and self.has_supply:  # the exponents go with the shares of spending
                exponents = exponents.sum() * softmax(self.spending_centre)
            coef[1:] = np.log(exponents / slack)
        if self.story == RANDOM_EFFECTS or not self.with_demand:  # that regression says less
            cov = cov + 0.05 * np.eye(len(cov))
        # The supply side's parameters are measured from their estimates, so they start at zero.
        supply_variances = [log_sd_variance, *[1.0] * (self.n_supply_parameters - 1)]
        supply_variances *= self.has_supply
        supply_variances += [1.0] * (self.story == RANDOM_EFFECTS)
        point = [*coef, *np.zeros(len(supply_variances)), *[log_error_sd] * self.with_demand]
        variances = np.diag([*supply_variances, *[log_sd_variance] * self.with_demand])
        return np.array(point), np.linalg.cholesky(block_diag(cov, variances))

    def mode_starts(self) -> list[Floats]:
        """With random effects, the variation that a unit's inputs share has two explanations.

        It may be allocation error, or a response to the unit's intercept. The point's last two
        values are the logit of the intercepts' share in it, and the log sd of the output error. In
        the baseline the output's variation likewise has two, and the first value is a log sd.
        """
        if self.story != RANDOM_EFFECTS or not self.with_demand:
            return []
        errors = self.rough_posterior()[0]
        intercepts = errors.copy()
        if not self.with_supply:
            errors[-2], intercepts[-2:] = -3, (-1, errors[-1] - 3)
            return [errors, intercepts]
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
        if self.has_prices:
            named["log_multiplier"] = mean_log_price[..., 0]
        else:
            named["log_shadow_price"] = mean_log_price + contrast_prices @ self.rotation
        # The allocation errors are these loadings times the contrasts' errors, plus the error of
        # the mean condition's regression, which all inputs share.
        loadings = self.rotation.T + slopes[..., None, :]
        contrast_cov = contrast_cov.reshape(*draws.shape[:-1], n_contrasts, n_contrasts)
        named["allocation_cov"] = (
            loadings @ contrast_cov @ loadings.swapaxes(-1, -2) + error_var[..., None]
        )
        return named


def _fit_production(output: Floats, logs: Floats) -> tuple[Floats, Floats, float]:
    """The coefficients of a constant and the centred `logs`, their covariance, and log error sd."""
    scale, design = np.abs(output).mean() or 1.0, np.insert(logs, 0, 1, axis=1)
    output, ridge = output / scale, 0.05 * np.eye(design.shape[1])
    # The regression in logs is only a start: small outputs, whose logs are mostly error, sway it.
    coef = np.linalg.solve(design.T @ design + ridge, design.T @ np.log(output.clip(0.05)))
    for _ in range(GAUSS_NEWTON_STEPS):
        fitted = np.exp((design @ coef).clip(-50, 50))
        sd = np.sqrt(np.mean((output - fitted) ** 2)) + 1e-3
        gradient = design * fitted[:, None] / sd
        cov = np.linalg.inv(gradient.T @ gradient + np.eye(len(coef)))
        step = cov @ (gradient.T @ (output - fitted) / sd - np.append(0, coef[1:]))
        coef += step / max(1, 2 * np.abs(design @ step).max())
    coef[0] += np.log(scale)
    return coef, cov, float(np.log(sd * scale))


def _inputs_and_spending(values: Floats, has_prices: bool) -> tuple[Floats, Floats]:
    """Their logs, as row x input. Without prices, an input is its own spending."""
    if not has_prices:
        return values[:, 1:], values[:, 1:]
    logs, log_prices = np.hsplit(values[:, 1:], 2)
    return logs, logs + log_prices

"""The Cobb-Douglas model's rows and coordinates, as _core/models/supply/production.pxi reads them."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.linalg import block_diag, helmert

from mktbayes._utils.types import Bools, Floats
from mktbayes.supply._priors import CobbDouglasPriors
from mktbayes.supply._sampler.sampler import in_lanes, mask_in_lanes

STORIES = ("free", "positive", "fixed_effects", "random_effects")
FREE, POSITIVE, FIXED_EFFECTS, RANDOM_EFFECTS = range(4)
NODES = 16


@dataclass(frozen=True)
class ProductionLayout:
    """A row's values are the output and the log inputs."""

    kind: ClassVar[str] = "production"

    story: int
    priors: CobbDouglasPriors
    rows: int
    centre: Floats
    rotation: Floats
    squares: Floats
    regression: Floats
    residual_squares: float
    nodes: Floats
    values: Floats
    seen: Bools
    table: Floats
    with_demand: bool = True

    @classmethod
    def of(cls, values: Floats, seen: Bools, story: int, priors: CobbDouglasPriors) -> Self:
        centre = values[:, 1:].mean(axis=0)
        logs, rotation = values[:, 1:] - centre, helmert(len(centre))
        rotation = np.linalg.eigh(rotation @ logs.T @ logs @ rotation.T)[1].T @ rotation
        contrasts, common = -logs @ rotation.T, logs.mean(axis=1)
        squares = np.square(contrasts).sum(axis=0)
        # Inputs in a fixed ratio leave a contrast of mere rounding, which must explain nothing.
        regression = np.where(squares > 1e-20, common @ contrasts / squares.clip(1e-20), 0)
        places, weights = np.polynomial.hermite_e.hermegauss(NODES)
        nodes = np.column_stack([places, np.log(weights / weights.sum()) + places**2 / 2])
        left = float(np.square(common - contrasts @ regression).sum())
        statistics = len(values), centre, rotation, squares, regression, left, nodes
        return cls(story, priors, *statistics, values, seen, values).with_rows(values, seen)

    def with_rows(self, values: Floats, seen: Bools) -> Self:
        logs = values[:, 1:] - self.centre
        contrasts = -logs @ self.rotation.T
        residual = logs.mean(axis=1) - contrasts @ self.regression
        table = in_lanes(np.column_stack([seen, values[:, 0], residual, logs, contrasts]))
        table[:, 0] = mask_in_lanes(seen)
        return replace(self, values=values, seen=seen, table=table)

    def supply_alone(self) -> Self:
        return replace(self, with_demand=False)

    @property
    def has_supply(self) -> bool:
        return self.story >= FIXED_EFFECTS

    @property
    def size(self) -> int:
        supply = 2 * len(self.centre) * self.has_supply + (self.story == RANDOM_EFFECTS)
        return 1 + len(self.centre) + supply + self.with_demand

    @property
    def n_described(self) -> int:
        inputs = len(self.centre)
        return 1 + inputs + (2 + inputs**2) * self.has_supply

    @property
    def units(self) -> int:
        return len(self.values) * (self.story == RANDOM_EFFECTS and self.with_demand)

    @property
    def n_unit_values(self) -> int:
        return self.units

    def guess(self) -> tuple[Floats, Floats]:
        """From a log-linear fit, with the outputs kept clear of zero."""
        output, inputs = self.values[self.seen, 0], len(self.centre)
        size = np.abs(output).mean() or 1.0
        terms = np.insert(self.values[self.seen, 1:] - self.centre, 0, 1, axis=1)
        inverse = np.linalg.inv(terms.T @ terms + 0.05 * np.eye(1 + inputs))
        logs = np.log(output.clip(size / 20) / size)
        coef = inverse @ terms.T @ logs
        cov = (np.var(logs - terms @ coef) + 1e-4) * inverse
        coef[0] += np.log(size)
        error = np.log(np.std(output - np.exp(terms @ coef)) + 1e-3 * size)
        loose = min(1 / len(output), 0.25)
        if self.story != FREE:
            exponents, cov = coef[1:].clip(0.05), block_diag(cov[0, 0], 0.1 * np.eye(inputs))
            coef[1:] = np.log(exponents / (max(1 - exponents.sum(), 0.2) if self.has_supply else 1))
        supply = [loose, *[1.0] * (2 * inputs - 1)] * self.has_supply
        supply += [1.0] * (self.story == RANDOM_EFFECTS)
        centre = [*coef, *np.zeros(len(supply)), *[error] * self.with_demand]
        rest = np.diag([*supply, *[loose] * self.with_demand])
        return np.array(centre), np.linalg.cholesky(block_diag(cov, rest))

    def mode_starts(self) -> list[Floats]:
        """What the inputs share may be allocation error, or may tell of the units' intercepts."""
        if self.story != RANDOM_EFFECTS or not self.with_demand:
            return []
        errors, intercepts = self.guess()[0], self.guess()[0]
        errors[-2], intercepts[-2] = -4, 9
        intercepts[-1] = np.log(self.values[self.seen, 0].std() / 2 + np.exp(errors[-1]))
        return [errors, intercepts]

    def parameters(self, draws: Floats) -> dict[str, Floats]:
        """From the coordinates and what describe_production adds, along the last axis."""
        inputs, p = len(self.centre), len(self.squares)
        edges = np.cumsum([self.size, 1, inputs, 1, 1, 1, p, p])
        point, intercept, exponent, spread, own, common, prices, slopes, contrasts = np.split(
            draws, edges, axis=-1
        )
        found = {"log_intercept": intercept[..., 0], "exponent": exponent}
        found["error_sd"] = np.exp(point[..., -1])
        if self.story == RANDOM_EFFECTS:
            found["log_intercept_sd"] = np.sqrt(spread[..., 0])
        if self.has_supply:
            found["log_shadow_price"] = common + prices @ self.rotation
            loadings = self.rotation.T + slopes[..., None, :]
            contrasts = contrasts.reshape(*draws.shape[:-1], p, p)
            found["allocation_cov"] = (
                loadings @ contrasts @ loadings.swapaxes(-1, -2) + own[..., None]
            )
        return found

"""The pricing model's rows and coordinates, as _core/models/supply/pricing.pxi reads them."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from mktbayes._utils.types import Bools, Floats
from mktbayes.supply._priors import PricingPriors
from mktbayes.supply._sampler.sampler import in_lanes, mask_in_lanes

STORIES = (None, "random_costs", "common_shocks", "varying_elasticity")
VARIANCES = ((), ("supply",), ("supply", "shock"), ("supply", "elasticity"))
COMMON_SHOCKS, VARYING = 2, 3


@dataclass(frozen=True)
class PricingLayout:
    """A row's values are log quantity, log price, the log of price over cost, and the controls."""

    kind: ClassVar[str] = "pricing"
    n_described: ClassVar[int] = 0
    n_unit_values: ClassVar[int] = 0

    story: int
    cost_unknown: bool
    priors: PricingPriors
    centre: Floats
    values: Floats
    seen: Bools
    table: Floats
    with_demand: bool = True

    @classmethod
    def of(
        cls, values: Floats, seen: Bools, supply: str | None, unknown: bool, priors: PricingPriors
    ) -> Self:
        centre = np.delete(values, [0, 2], axis=1).mean(axis=0)
        own = cls(
            STORIES.index(supply), unknown and bool(supply), priors, centre, values, seen, values
        )
        return own.with_rows(values, seen)

    def with_rows(self, values: Floats, seen: Bools) -> Self:
        table = in_lanes(np.column_stack([seen, seen, values]))
        table[:, 0], table[:, 1] = mask_in_lanes(np.ones_like(seen)), mask_in_lanes(seen)
        return replace(self, values=values, seen=seen, table=table)

    def supply_alone(self) -> Self:
        return replace(self.with_rows(self.values, np.zeros_like(self.seen)), with_demand=False)

    @property
    def has_supply(self) -> bool:
        return bool(self.story)

    @property
    def size(self) -> int:
        supply = 1 + self.cost_unknown + len(VARIANCES[self.story])
        return supply + (1 + len(self.centre)) * self.with_demand

    def guess(self) -> tuple[Floats, Floats]:
        margin, count = self.values[:, 2], len(self.values)
        values = self.values[self.seen] if self.with_demand else self.values
        terms = np.insert(np.delete(values, [0, 2], axis=1) - self.centre, 1, 1, axis=1)
        root = _ridge_root(terms)
        coef = root @ (root.T @ (terms.T @ values[:, 0]))
        floor = 2 * self.priors.variance_scale / count
        variance = float(np.mean(np.square(values[:, 0] - terms @ coef)) + floor)
        root, loose = np.sqrt(variance) * root, min(2 / count, 0.25) ** 0.5
        if not self.story:
            return np.append(coef, np.log(variance)), block_diag(root, loose)
        elasticity = -2.5 if self.cost_unknown else 1 / np.expm1(-np.clip(margin.mean(), 0.2, 3))
        centre = [elasticity if self.story == VARYING else np.log(-1 - elasticity)]
        centre += [margin.mean()] * self.cost_unknown
        centre += [np.log(margin.var() / 2 + floor)] * len(VARIANCES[self.story])
        if self.story == COMMON_SHOCKS:
            centre[-2:] = centre[-1] + np.log(2), 0
        blocks: list[Any] = [loose * np.eye(len(centre))]
        if self.with_demand:
            centre, blocks = [*centre, *coef[1:], np.log(variance)], [*blocks, root[1:, 1:], loose]
        return np.array(centre), block_diag(*blocks)

    def mode_starts(self) -> list[Floats]:
        return []

    def parameters(self, points: Floats) -> dict[str, Floats]:
        """From coordinates along the last axis."""
        first, *rest = np.moveaxis(points, -1, 0)
        elasticity = first if self.story in (0, VARYING) else -1 - np.exp(first)
        supply: dict[str, Floats] = {}
        if self.cost_unknown:
            excess = -1 - elasticity
            if self.story == VARYING:
                excess = np.log1p(np.exp(excess.clip(-100, 100)))
            supply["log_cost"] = rest.pop(0) - np.log1p(1 / excess)
        if self.story == COMMON_SHOCKS:
            rest[:2] = rest[0] - np.logaddexp(0, rest[1]), rest[0] - np.logaddexp(0, -rest[1])
        supply |= {f"{name}_variance": np.exp(rest.pop(0)) for name in VARIANCES[self.story]}
        level, *coef, variance = rest
        intercept = level - np.stack([elasticity, *coef], axis=-1) @ self.centre
        demand = {"intercept": intercept, "elasticity": elasticity}
        demand |= {"coef": np.stack(coef, axis=-1)} if coef else {}
        return demand | {"demand_variance": np.exp(variance)} | supply


def _ridge_root(terms: Floats) -> Floats:
    """The lower root of (X'X + I / 10)^-1, by QR, which collinear columns in any units survive."""
    eye = np.eye(terms.shape[1])
    upper = np.linalg.qr(np.vstack([terms[:, ::-1], 0.1**0.5 * eye]))[1]
    root = solve_triangular(upper, eye)[::-1, ::-1]
    return np.asarray(root * np.sign(np.diag(root)))

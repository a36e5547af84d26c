"""Checks before sampling: what the data cannot identify, and what their gaps cost."""

import numpy as np

from mktbayes._utils.errors import (
    DataError,
    DataWarning,
    IdentificationWarning,
    warn,
)
from mktbayes._utils.types import Bools
from mktbayes.error_correction._data.observations import Observations
from mktbayes.error_correction._data.specification import Specification
from mktbayes.panel import INTERCEPT, check_rank, standardise_columns


def check_design(observations: Observations) -> None:
    """Refuses collinear terms, and a term named as the intercept is."""
    exog = np.concatenate([market.exog[:, 1:] for market in observations.markets])
    designs = {
        "exog": observations.exog._replace(values=exog),
        "own": observations.own,
        "cross": observations.cross,
    }
    for name, design in designs.items():
        if design:
            design.check_names()
            values = standardise_columns(design.values)
            check_rank(values.T @ values, [INTERCEPT, *design.names], f"{name}=")


def check_variation(spec: Specification, observations: Observations, varies: Bools) -> None:
    """Refuses constant sales, and warns of a predictor that varies on its own in no market.

    `varies` is (change, lag) x (sales, then the predictors) x series.
    """
    constant = np.flatnonzero(~varies[0, 0])
    if len(constant):
        market, brand = spec.keys[:2]
        traits = observations.traits
        raise DataError(
            f"{spec.sales!r} never changes for {market}={traits[market][constant[0]]}, {brand}="
            f"{traits[brand][constant[0]]} in any week, other than as exog= explains. Leave that "
            "brand out of that market."
        )
    for name, by_series in zip([*spec.instruments, *spec.controls], varies[0, 1:], strict=True):
        if not by_series.any():
            warn(
                f"{name!r} never changes in any market, other than as exog= explains or in step "
                "with other prices or controls, so its effects are the priors'.",
                IdentificationWarning,
            )


def warn_of_gaps(spec: Specification, observations: Observations) -> None:
    transitions = observations.transitions
    lost = transitions["lost"]
    if lost.any():
        grid = observations.markets[int(lost.argmax())].grid
        rare = (
            f", where {spec.keys[1]}={grid.brands[grid.rarest_brand]} has "
            f"{grid.weeks_of_brand.min()} of {grid.span + 1} weeks"
        )
        warn(
            f"Gaps cost {lost.sum()} of {transitions.to_numpy().sum()} transitions from one week "
            f"to the next, in {(lost > 0).sum()} of {len(lost)} markets: most in "
            f"{lost.index.name}={lost.idxmax()} ({lost.max()}){rare * grid.is_unbalanced}. A week "
            "that lacks any of its market's brands is a gap, so leave out a rare brand, or split "
            "its market where it enters or leaves. See fit.transitions.",
            DataWarning,
        )

"""What the data cannot tell apart: refused if exactly so, and otherwise warned of."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mktbayes._utils.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    IdentificationWarning,
    warn,
)
from mktbayes._utils.types import Bools, Floats
from mktbayes.error_correction._data.observations import Observations
from mktbayes.error_correction._data.specification import Specification
from mktbayes.panel import INTERCEPT, check_rank, self_standardised

NEAR_UNIT_ROOT = 0.98


def check_design(seen: Observations) -> None:
    exog = np.concatenate([market.exog[:, 1:] for market in seen.markets])
    designs = {"exog": seen.exog._replace(values=exog), "own": seen.own, "cross": seen.cross}
    for name, design in designs.items():
        if design:
            design.check_names()
            values = self_standardised(design.values)
            check_rank(values.T @ values, [INTERCEPT, *design.names], f"{name}=")


def check_movement(spec: Specification, seen: Observations, moves: Bools) -> None:
    """`moves` is (change, lag) x (sales, then the mix) x series."""
    still = np.flatnonzero(~moves[0, 0])
    if len(still):
        market, brand = spec.keys[:2]
        raise DataError(
            f"{spec.sales!r} never changes for {market}={seen.traits[market][still[0]]}, {brand}="
            f"{seen.traits[brand][still[0]]} in any week, other than as exog= explains. Leave that "
            "brand out of that market."
        )
    for name, own in zip([*spec.instruments, *spec.controls], moves[0, 1:], strict=True):
        if not own.any():
            warn(
                f"{name!r} never changes in any market, other than as exog= explains or in step "
                "with other prices or controls, so its effects are the priors'.",
                IdentificationWarning,
            )


def warn_of_gaps(spec: Specification, seen: Observations) -> None:
    transitions = seen.transitions
    lost = transitions["lost"]
    if lost.any():
        grid = seen.markets[int(lost.argmax())].grid
        rare = (
            f", where {spec.keys[1]}={grid.brands[grid.rarest]} has "
            f"{grid.weeks_of_brand.min()} of {grid.span + 1} weeks"
        )
        warn(
            f"Gaps cost {lost.sum()} of {transitions.to_numpy().sum()} transitions from one week "
            f"to the next, in {(lost > 0).sum()} of {len(lost)} markets: most in "
            f"{lost.index.name}={lost.idxmax()} ({lost.max()}){rare * grid.uneven}. A week that "
            "lacks any of its market's brands is a gap, so leave out a rare brand, or split its "
            "market where it enters or leaves. See fit.transitions.",
            DataWarning,
        )


def warn_of_dynamics(refusal_rates: pd.Series, adjustments: Sequence[Floats]) -> None:
    def listed(values: pd.Series, style: str) -> str:
        worst = values.sort_values(ascending=False).head(5).items()
        text = ", ".join(f"{values.index.name}={label} ({x:{style}})" for label, x in worst)
        return text + f" and {len(values) - 5} more" * (len(values) > 5)

    if (refusing := refusal_rates[refusal_rates > 0.5]).size:
        warn(
            f"Most proposals for the dynamics were refused in {listed(refusing, '.0%')}. Sales "
            "there may not be stationary: see error_correction.unit_roots, and add a trend to "
            "exog=. Or the first week is unlike the rest, as a holiday is: pass "
            'initial="conditional".',
            ConvergenceWarning,
        )
    roots = [np.abs(1 + np.linalg.eigvals(adjustment)).max() for adjustment in adjustments]
    largest = pd.Series(roots, refusal_rates.index)
    if (slow := largest[largest > NEAR_UNIT_ROOT]).size:
        warn(
            f"Sales have a root near one in {listed(slow, '.3f')}. They hardly return to a steady "
            "state, so the long-run effects there lean on the second level.",
            IdentificationWarning,
        )

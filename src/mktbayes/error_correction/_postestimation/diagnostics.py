"""Checks after sampling: signs that a market's sales may not be stationary."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mktbayes._utils.errors import ConvergenceWarning, IdentificationWarning, warn
from mktbayes._utils.types import Floats

NEAR_UNIT_ROOT = 0.98


def warn_of_dynamics(refusal_rates: pd.Series, adjustments: Sequence[Floats]) -> None:
    """`adjustments` has each market's posterior mean adjustment matrix."""

    def name_worst(values: pd.Series, style: str) -> str:
        worst = values.sort_values(ascending=False).head(5).items()
        text = ", ".join(f"{values.index.name}={label} ({x:{style}})" for label, x in worst)
        return text + f" and {len(values) - 5} more" * (len(values) > 5)

    if (rejecting := refusal_rates[refusal_rates > 0.5]).size:
        warn(
            f"Most proposals for the dynamics were refused in {name_worst(rejecting, '.0%')}. "
            "Sales there may not be stationary: see error_correction.unit_roots, and add a trend "
            "to exog=. Or the first week is unlike the rest, as a holiday is: pass "
            'initial="conditional".',
            ConvergenceWarning,
        )
    roots = [np.abs(1 + np.linalg.eigvals(adjustment)).max() for adjustment in adjustments]
    largest = pd.Series(roots, refusal_rates.index)
    if (slow := largest[largest > NEAR_UNIT_ROOT]).size:
        warn(
            f"Sales have a root near one in {name_worst(slow, '.3f')}. They hardly return to a "
            "steady state, so the long-run effects there lean on the second level.",
            IdentificationWarning,
        )

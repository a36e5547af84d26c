"""Tables as the papers print them."""

import math

import numpy as np

from mktbayes._types import Floats


def starred(draws: Floats) -> str:
    """The mean and sd, with ** if the central 95% interval excludes zero and * if the 90% does."""
    tail = min(np.mean(draws <= 0), np.mean(draws >= 0))
    stars = "**" if tail < 0.025 else "*" if tail < 0.05 else ""
    sd = float(draws.std())
    # Enough decimals for two digits of the sd, whatever the units.
    decimals = max(0, 1 - math.floor(math.log10(sd))) if sd > 0 else 2
    style = f".{decimals}f" if decimals <= 6 else ".2e"
    return f"{draws.mean():{style}}{stars} ({sd:{style}})"

"""Tables as the papers print them."""

import math

from mktbayes._types import Floats


def starred(draws: Floats, stars: int) -> str:
    """The mean, its stars, and the standard deviation in brackets."""
    sd = float(draws.std())
    # Enough decimals for two digits of the sd, whatever the units.
    decimals = max(0, 1 - math.floor(math.log10(sd))) if sd > 0 else 2
    style = f".{decimals}f" if decimals <= 6 else ".2e"
    return f"{draws.mean():{style}}{'*' * stars} ({sd:{style}})"

"""Pieces of the families' tables."""

import math

import pandas as pd

from mktbayes._utils.types import Floats


def starred(draws: Floats, stars: int) -> str:
    """The mean, its stars, and the standard deviation in brackets."""
    sd = float(draws.std())
    # Enough decimals for two digits of the sd, whatever the units.
    decimals = max(0, 1 - math.floor(math.log10(sd))) if sd > 0 else 2
    style = f".{decimals}f" if decimals <= 6 else ".2e"
    return f"{draws.mean():{style}}{'*' * stars} ({sd:{style}})"


def with_keys(keys: pd.DataFrame, values: pd.DataFrame) -> pd.DataFrame:
    """Side by side. A key that has a value's name gets "_key" after it."""
    return pd.concat(
        [keys.rename(columns={name: f"{name}_key" for name in values}), values], axis=1
    )

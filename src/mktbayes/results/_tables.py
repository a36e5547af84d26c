"""Pieces of the families' tables."""

import math

import pandas as pd

from mktbayes._utils.types import Floats


def starred(draws: Floats, stars: int) -> str:
    """A table's cell, such as "1.23** (0.45)": the mean, `stars` asterisks and the sd."""
    sd = float(draws.std())
    # Enough decimals for two digits of the sd, whatever the units.
    decimals = max(0, 1 - math.floor(math.log10(sd))) if sd > 0 else 2
    style = f".{decimals}f" if decimals <= 6 else ".2e"
    return f"{draws.mean():{style}}{'*' * stars} ({sd:{style}})"


def with_keys(keys: pd.DataFrame, values: pd.DataFrame) -> pd.DataFrame:
    """Join key and value columns. A key with the name of a value column gets the suffix "_key"."""
    return pd.concat(
        [keys.rename(columns={name: f"{name}_key" for name in values}), values], axis=1
    )

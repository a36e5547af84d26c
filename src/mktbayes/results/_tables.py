"""Pieces of the families' tables."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mktbayes._utils.types import Floats
from mktbayes.results._arrays import central_interval, flat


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


def estimates_for_readers(variable: xr.DataArray, with_sign: bool = True) -> pd.DataFrame:
    """A row for each entry of a scalar or a vector of the posterior, with plain headings."""
    draws = flat(variable).reshape(variable.shape[0] * variable.shape[1], -1).T
    labels = variable.get_index(variable.dims[2]).astype(str) if variable.ndim > 2 else [""]
    table = for_readers(pd.Series(draws.mean(axis=1), labels), *central_interval(draws, 0.95))
    return table if with_sign else table.iloc[:, :-1]


def for_readers(estimate: pd.Series, low: Any, high: Any) -> pd.DataFrame:
    sign = np.select([low > 0, high < 0], ["positive", "negative"], "unclear")
    ends = {"95% interval: from": low, "to": high}
    return pd.DataFrame({"Estimate": estimate, **ends, "Direction": sign})


def describe_change(mean: float, low: float, high: float) -> str:
    """As "changes by +1,204 (-35 to +2,460)", with three digits or more of the larger end."""
    digits = max(0, 2 - int(np.log10(max(abs(low), abs(high), 1e-6))))
    return "changes by {} ({} to {})".format(*(f"{x:+,.{digits}f}" for x in (mean, low, high)))

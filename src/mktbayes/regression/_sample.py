"""The rows behind an estimate, and their design in standard units."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mktbayes._utils.types import Floats, Ints
from mktbayes.panel import INTERCEPT, Design, Table, check_rank, find_scaling, standardise


@dataclass(frozen=True)
class Sample:
    """Rows in *groups*, each with one score. The table is kept, for the columns of a later HAC."""

    data: Any
    keys: tuple[str, ...]
    time: str | None
    market: str | None
    rows: Ints  # by group
    group: Ints
    group_name: str

    def __post_init__(self) -> None:
        if isinstance(self.data, pd.DataFrame):  # so that sorting it in place changes nothing here
            object.__setattr__(self, "data", self.data.copy(deep=not _copies_on_write()))

    @property
    def first(self) -> Ints:
        """Each group's first place in `rows`."""
        return np.flatnonzero(np.diff(self.group, prepend=-1))

    def table(self, columns: list[str]) -> Table:
        table = Table(self.data, self.keys, columns, "raise")
        table.kept[:] = False
        table.kept[self.rows] = True
        return table


def _copies_on_write() -> bool:
    return int(pd.__version__.partition(".")[0]) >= 3


class Standard(NamedTuple):
    """Estimates are made in these units, so that the user's cannot spoil their digits."""

    values: Floats  # the constant first
    names: list[str]
    to_user: Floats  # times coefficients in these units, gives them in the user's


def standard_design(design: Design, where: str) -> Standard:
    design.check_names()
    scaling, names = find_scaling(design.values).with_constant(), [INTERCEPT, *design.names]
    values = standardise(design.values, scaling)
    check_rank(values.T @ values, names, where)
    to_user = np.diag(1 / scaling.spread)
    to_user[0] -= scaling.centre / scaling.spread
    return Standard(values, names, to_user)

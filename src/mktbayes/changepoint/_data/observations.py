"""From a table to checked arrays, in an order that does not depend on the table's."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mktbayes._utils.errors import DataError
from mktbayes._utils.types import Floats, Ints
from mktbayes.changepoint._data.entry import find_entries, read_dose, warn_of_entries
from mktbayes.changepoint._data.specification import Specification
from mktbayes.panel import (
    Calendar,
    Design,
    Table,
    check_unique,
    encode_key,
    find_calendar,
    unit_rows,
)


@dataclass(frozen=True)
class Observations:
    """Rows run by unit and period."""

    unit: Ints
    period: Ints
    dose: Floats
    response: Floats
    terms: Design
    instruments: Design | None
    keys: pd.DataFrame  # the rows' own, with the table's index
    position: Ints  # of each row in the table
    units: pd.Index
    entry: Floats  # for each unit; infinite if it has none
    moderators: Design  # likewise
    calendar: Calendar

    @property
    def age(self) -> Floats:
        """Periods since entry."""
        return self.period - self.entry[self.unit]

    @property
    def span(self) -> float:
        """The most periods from a unit's entry through its last dose."""
        return float(self.age[self.dose > 0].max() + 1)

    @property
    def treated(self) -> Ints:
        """The units that have a positive dose."""
        return np.unique(self.unit[self.dose > 0])


def read_observations(spec: Specification, table: Table) -> Observations:
    table.drop_missing(spec.keys, table.rows)
    check_unique(table, "A unit has one row a period. Combine or remove the repeats.")
    calendar = find_calendar(table, spec.time, table.rows)
    dose = read_dose(spec, table)

    # Entry is found before any row is dropped for other reasons: its outcome may be missing.
    dosed = table.rows
    everyone = encode_key(table, spec.unit, dosed)
    period = calendar.count(table, spec.time, dosed)
    entry = find_entries(spec, table, calendar, everyone.codes, period, dose[dosed])
    warn_of_entries(spec, everyone, period, dose[dosed], entry)
    for formula in spec.formulas:
        formula.screen(table, table.rows)
    order = np.lexsort([period, everyone.codes])
    order = order[table.kept[dosed[order]]]
    rows = dosed[order]
    left, unit = np.unique(everyone.codes[order], return_inverse=True)
    if not dose[rows].any():
        after = f" that is left after dropping {table.dropped.total()}" if table.dropped else ""
        raise DataError(
            f"No unit is treated: the dose {spec.treatment!r} is zero in every row{after}, so "
            "there is no entry to respond to."
        )
    return Observations(
        unit=unit,
        period=period[order],
        dose=dose[rows],
        response=spec.response.response(table, rows),
        terms=spec.terms.design(table, rows),
        instruments=spec.instruments.design(table, rows) if spec.instruments else None,
        keys=table.key_frame(rows),
        position=rows,
        units=everyone.labels[left].rename(spec.unit),
        entry=entry[left],
        moderators=read_moderators(spec, table, rows, unit),
        calendar=calendar,
    )


def read_moderators(
    spec: Specification, table: Table, rows: Ints, unit: Ints, like: Design | None = None
) -> Design:
    remedy = (
        "A moderator is a fixed trait: take each unit's mean before entry, or move it to the "
        "outcome's formula."
    )
    first = unit_rows(table, spec.moderators.variables, rows, unit, remedy)
    return spec.moderators.design(table, first, like=like)

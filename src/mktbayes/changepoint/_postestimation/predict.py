"""The expected outcome with and without the treatment."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mktbayes._utils.errors import DataWarning, warn
from mktbayes._utils.types import Floats, Ints
from mktbayes.changepoint._data.entry import find_entries, read_dose
from mktbayes.changepoint._data.observations import Observations, read_moderators
from mktbayes.changepoint._data.specification import Specification
from mktbayes.changepoint._postestimation.unit_draws import UnitDraws
from mktbayes.panel import Missing, Table, check_unique, encode_key, find_known, screen_moderators
from mktbayes.results import central_interval, flat, row_blocks, with_keys

QUANTITIES = ("treated", "untreated", "effect")


class Rows(NamedTuple):
    """What to predict, in the table's order."""

    keys: pd.DataFrame
    unit: Ints  # the fit's own units first, and then new ones
    age: Floats
    dose: Floats
    terms: Floats
    new_moderators: Floats  # new unit x moderator


def fitted_rows(seen: Observations) -> Rows:
    order = np.argsort(seen.position)
    return Rows(
        seen.keys.iloc[order],
        seen.unit[order],
        seen.age[order],
        seen.dose[order],
        seen.terms.values[order],
        seen.moderators.values[:0],
    )


def new_rows(spec: Specification, seen: Observations, data: Any, missing: Missing) -> Rows:
    table = Table(data, spec.keys, [*spec.dose_columns, *spec.terms.variables], missing)
    table.drop_missing(spec.keys, table.rows)
    check_unique(table, "A unit has one history: predict each scenario by itself.")
    dose = read_dose(spec, table)
    dosed = table.rows
    code, labels = encode_key(table, spec.unit, dosed)
    known = find_known(seen.units, labels)
    period = seen.calendar.count(table, spec.time, dosed)
    entry = find_entries(spec, table, seen.calendar, code, period, dose[dosed])
    if spec.entry is None:
        entry = np.minimum(entry, _fitted_entries(seen, known, code, period, dose[dosed]))

    spec.terms.screen(table, dosed)
    new = known[code] < 0
    screen_moderators(table, data, spec.moderators, spec.unit, dosed[new])
    kept = table.kept[dosed]
    rows, code, period, new = dosed[kept], code[kept], period[kept], new[kept]
    unit, moderators = known[code], seen.moderators.values[:0]
    if new.any():
        number = np.unique(code[new], return_inverse=True)[1]
        moderators = read_moderators(spec, table, rows[new], number, seen.moderators).values
        unit[new] = len(seen.units) + number
    terms = spec.terms.design(table, rows, like=seen.terms).values
    table.report_drops()
    keys = table.key_frame(rows)
    return Rows(keys, unit, period - entry[code], dose[rows], terms, moderators)


def _fitted_entries(
    seen: Observations, known: Ints, code: Ints, period: Ints, dose: Floats
) -> Floats:
    """The table may hold later periods alone. So a fitted entry stands, unless it has no dose."""
    entry = np.where(known >= 0, seen.entry[known], np.inf)
    entry[code[(period == entry[code]) & (dose == 0)]] = np.inf
    start = pd.Series(period).groupby(code).transform("min").to_numpy()
    was_dosed = pd.MultiIndex.from_arrays([known[code], period]).isin(
        pd.MultiIndex.from_arrays([seen.unit[seen.dose > 0], seen.period[seen.dose > 0]])
    )
    unclear = (period == start) & (period > entry[code]) & (dose == 0) & was_dosed
    if (unclear := unclear & np.isin(code, code[dose > 0])).any():
        warn(
            f"The table starts after the entry of {seen.units.name}="
            f"{seen.units[known[code[unclear][0]]]}, with its dose taken away. Its stages still "
            "count from that entry. To postpone it, include that period with a dose of zero.",
            DataWarning,
        )
    return entry


def predict(
    spec: Specification,
    draws: UnitDraws,
    rows: Rows,
    prob: float,
    noise: bool,
    rng: np.random.Generator,
) -> pd.DataFrame:
    out = np.empty((len(rows.unit), len(QUANTITIES), 3))
    error_sd = np.sqrt(flat(draws.population["error_cov"])[:, :1, 0])

    def fill(draws: UnitDraws, first: int) -> None:
        unit = rows.unit - first
        chosen = np.flatnonzero((unit >= 0) & (unit < draws.effect.shape[1]))
        for block in row_blocks(len(chosen), len(draws)):
            at = chosen[block]
            level = draws.untreated(unit[at], rows.terms[at])
            effect = draws.treatment_effect(unit[at], rows.age[at], rows.dose[at])
            error = error_sd * rng.normal(size=level.shape) if noise else 0
            for j, (mean, extra) in enumerate(
                [(level + effect, error), (level, error), (effect, 0)]
            ):
                out[at, j, 0] = mean.mean(axis=0)
                out[at, j, 1], out[at, j, 2] = central_interval((mean + extra).T, prob)

    fill(draws, 0)
    for block in row_blocks(len(rows.new_moderators), len(draws) * draws.coef.n_varying):
        new = draws.of_new_units(rows.new_moderators[block], spec.delays, rng)
        fill(new, draws.effect.shape[1] + block.start)
    names = [f"{name}{end}" for name in QUANTITIES for end in ("", "_low", "_high")]
    values = pd.DataFrame(out.reshape(len(out), -1), rows.keys.index, names)
    return with_keys(rows.keys, values)

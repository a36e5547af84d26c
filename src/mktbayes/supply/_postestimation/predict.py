"""The quantity at given prices, or the output of given inputs."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mktbayes._utils.errors import DataWarning, warn
from mktbayes._utils.types import Ints
from mktbayes.panel import Missing, has_column, read_column
from mktbayes.results import central_interval, flat, row_blocks, with_keys
from mktbayes.supply._data.observations import read_sizes

MOST_DRAWS = 4000


def predict(
    fit: Any, data: Any, missing: Missing, prob: float, rng: np.random.Generator
) -> pd.DataFrame:
    model, unread = fit.model, fit.model._unread_by_predict
    unit, random = getattr(model, "unit", None), bool(fit.units.data_vars)
    known: Ints | None
    if data is None:
        fitted = np.sort(fit._labeller.observations.rows)
        data, known = fit._data.iloc[fitted], np.arange(len(fitted)) if random else None
    else:
        known = _find_units(fit, data, unit) if random else None
    keys = [unit] if unit and has_column(data, unit) else []
    needed = [name for name in fit._data if name not in (*unread, unit)]
    frame = pd.DataFrame({name: read_column(data, name) for name in [*keys, *needed]})
    frame = frame.set_axis(data.index) if isinstance(data, pd.DataFrame) else frame
    reader = replace(model, unit=None) if unit else model  # a unit may have several scenarios
    table = reader._read(frame.assign(**dict.fromkeys(unread, 1.0)), missing)
    values = reader._read_values(table)[table.rows]
    table.report_drops()
    known = np.full(len(values), -1) if known is None else known[table.rows]
    fit = fit._thinned(MOST_DRAWS, with_units=bool((known >= 0).any()))
    draws = {str(name): flat(variable) for name, variable in fit.posterior.items()}
    name, _, level = model._response_names
    out = np.empty((len(values), 3))
    for block in row_blocks(len(values), fit._n_draws):
        mean, sd = model._moments(draws, values[block], False, rng)
        if (own := known[block] >= 0).any():
            intercept = flat(fit.units["log_intercept"]).T[known[block][own]]
            log_inputs = values[block][own, 1 : 1 + len(model.inputs)]
            mean[own] = np.exp(intercept + log_inputs @ draws["exponent"].T)
        simulated = rng.normal(mean, sd)
        if level:
            mean, simulated = np.exp(mean + sd**2 / 2), np.exp(simulated)
        out[block] = np.transpose([mean.mean(axis=1), *central_interval(simulated, prob)])
    out *= read_sizes(table, getattr(model, "per", None))[table.rows, None]
    columns = [(level or name) + end for end in ("", "_low", "_high")]
    labels = frame[keys].iloc[table.rows]
    return with_keys(labels, pd.DataFrame(out, labels.index, columns))


def _find_units(fit: Any, data: Any, unit: str | None) -> Ints:
    """Each row's place among the fitted units, or -1."""
    if unit:
        return np.asarray(fit.units.get_index("unit").get_indexer(read_column(data, unit)))
    known, rows = np.full(len(data), -1), np.sort(fit._labeller.observations.rows)
    if fit._data.index.equals(getattr(data, "index", pd.RangeIndex(len(data)))):
        known[rows] = np.arange(len(rows))
    else:
        warn(
            "The table has another index than the fitted one, so its rows are taken for new units, "
            "with intercepts from the population. To name fitted ones, give the model unit=.",
            DataWarning,
        )
    return known

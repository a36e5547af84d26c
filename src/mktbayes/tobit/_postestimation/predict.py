"""Each row's probability of a visit, expected spending given one, and expected revenue."""

import numpy as np
import pandas as pd

from mktbayes._utils.threads import map_threads
from mktbayes._utils.types import Floats
from mktbayes.results import central_interval, with_keys
from mktbayes.tobit._postestimation.batches import (
    Batch,
    batches,
    chunks,
    has_outcome_terms,
    unit_groups,
)
from mktbayes.tobit._postestimation.coefficient_draws import CoefficientDraws
from mktbayes.tobit._postestimation.rows import Rows
from mktbayes.tobit._sampler.labeller import TobitLabeller

QUANTITIES = ("probability", "spend", "revenue")


def predict_rows(
    labeller: TobitLabeller, draws: CoefficientDraws, rows: Rows, prob: float, cores: int
) -> pd.DataFrame:
    """The table that `TobitFit.predict` returns."""
    table, quantities = rows.table, QUANTITIES if labeller.outcome else QUANTITIES[:1]
    complete = has_outcome_terms(labeller, table)
    out = np.empty((len(quantities), 3, len(rows.position)))  # quantity x (mean, low, high) x row
    output_row = np.cumsum(table.kept)[rows.position] - 1  # back in the table's order

    def fill(chunk: slice) -> None:
        for batch in batches(labeller, draws, rows, complete, chunk):
            at, store = output_row[batch.rows], rows.store[batch.rows]
            probability, spend = draws.expectations(batch.mean_utility, batch.mean_outcome, store)
            means = _predictive_means(probability, spend)
            _integrate_new_households(draws, rows, batch, means)
            out[:, 0, at] = means[: len(quantities)]
            for j, values in enumerate([probability, spend, probability * spend][: len(out)]):
                out[j][1:, at] = central_interval(values, prob)

    map_threads(fill, chunks(rows), cores)
    out[1:, :, ~complete[table.kept]] = np.nan
    names = [f"{name}{end}" for name in quantities for end in ("", "_low", "_high")]
    keys = table.key_frame(table.rows)
    keys = keys.drop(columns=[key for key in keys if key in keys.index.names and key not in names])
    values = pd.DataFrame(out.reshape(len(names), -1).T, keys.index, names, copy=False)
    return with_keys(keys, values)


def _predictive_means(probability: Floats, spend: Floats) -> Floats:
    """Average row x draw arrays over the draws, giving quantity x row.

    Spending is conditional on a visit, so each draw is weighted by its probability of one.
    """
    total = probability.sum(axis=1)
    mean_spend = np.einsum("rd,rd->r", probability / total[:, None], spend)
    mean_probability = total / probability.shape[1]
    return np.array([mean_probability, mean_spend, mean_probability * mean_spend])


def _integrate_new_households(
    draws: CoefficientDraws, rows: Rows, batch: Batch, means: Floats
) -> None:
    """Overwrite new households' `means` with ones that integrate their coefficients out exactly.

    That removes the Monte Carlo error of drawing the coefficients, which only intervals need.
    """
    unit = rows.unit[batch.rows]
    new = np.flatnonzero(draws.households.fit_index[unit] < 0)
    for group, units, unit_of_row in unit_groups(draws, unit[new]):
        store, terms = rows.store[batch.rows][new[group]], batch.terms.at(new[group])
        linear = draws.linear_predictors(draws.population_means(units), unit_of_row, store, terms)
        expected = draws.marginal_expectations(*linear, store, terms)
        means[:, new[group]] = _predictive_means(*expected)

"""Each row's probability of a visit, expected spending given one, and expected revenue."""

import numpy as np
import pandas as pd

from mktbayes import _core
from mktbayes._utils.threads import map_threads, slices
from mktbayes._utils.types import Floats
from mktbayes.results import with_keys
from mktbayes.tobit._postestimation.batches import (
    VALUES_PER_BATCH,
    GroupOfRows,
    chunks,
    groups_of_rows,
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
        for group in groups_of_rows(labeller, draws, rows, complete, chunk):
            summaries = np.empty((len(group.unit), len(QUANTITIES), 3))
            position = (1 - prob) / 2 * (draws.n_draws - 1)
            _core.tobit_expectations.summarise_rows(group, position, summaries)
            _integrate_new_households(draws, rows, group, summaries[..., 0].T)
            out[:, :, output_row[group.rows]] = summaries[:, : len(out)].transpose(1, 2, 0)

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
    draws: CoefficientDraws, rows: Rows, group: GroupOfRows, means: Floats
) -> None:
    """Overwrite new households' `means` with ones that integrate their coefficients out exactly.

    That removes the Monte Carlo error of drawing the coefficients, which only intervals need.
    """
    unit = rows.unit[group.rows]
    new = np.flatnonzero(draws.households.fit_index[unit] < 0)
    for batch in slices(len(new), VALUES_PER_BATCH // draws.n_draws):
        for part, units, unit_of_row in unit_groups(draws, unit[new[batch]]):
            at = new[batch][part]
            store, terms, coef = group.store[at], group.terms.at(at), draws.population_means(units)
            linear = draws.linear_predictors(coef, unit_of_row, store, terms)
            means[:, at] = _predictive_means(*draws.marginal_expectations(*linear, store, terms))

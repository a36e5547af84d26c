"""Each row's probability of a visit, spending given one, and revenue."""

import numpy as np
import pandas as pd

from mktbayes._utils.threads import map_threads
from mktbayes._utils.types import Floats
from mktbayes.results import central_interval, with_keys
from mktbayes.tobit._postestimation.blocks import (
    Block,
    blocks,
    chunks,
    unit_blocks,
    with_outcome_terms,
)
from mktbayes.tobit._postestimation.rows import Rows
from mktbayes.tobit._postestimation.unit_draws import UnitDraws
from mktbayes.tobit._sampler.labeller import TobitLabeller

QUANTITIES = ("probability", "spend", "revenue")


def predict(
    labeller: TobitLabeller, draws: UnitDraws, rows: Rows, prob: float, cores: int
) -> pd.DataFrame:
    table, quantities = rows.table, QUANTITIES if labeller.outcome else QUANTITIES[:1]
    complete = with_outcome_terms(labeller, table)
    out = np.empty((len(quantities), 3, len(rows.position)))
    place = np.cumsum(table.kept)[rows.position] - 1

    def fill(chunk: slice) -> None:
        for block in blocks(labeller, draws, rows, complete, chunk):
            at = place[block.rows]
            probability, spend = draws.expect(block.utility, block.level, rows.store[block.rows])
            means = _means(probability, spend)
            _integrate_new(draws, rows, block, means)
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


def _means(probability: Floats, spend: Floats) -> Floats:
    """A visit is likelier in some draws, so those weigh more in the spending given one."""
    total = probability.sum(axis=1)
    given = np.einsum("rd,rd->r", probability / total[:, None], spend)
    chance = total / probability.shape[1]
    return np.array([chance, given, chance * given])


def _integrate_new(draws: UnitDraws, rows: Rows, block: Block, means: Floats) -> None:
    """A new household's coefficients integrate out exactly, so its means have no noise of them."""
    unit = rows.unit[block.rows]
    new = np.flatnonzero(draws.households.known[unit] < 0)
    for run, units, place in unit_blocks(draws, unit[new]):
        store, terms = rows.store[block.rows][new[run]], block.terms.at(new[run])
        indices = draws.indices(draws.means(units), place, store, terms)
        means[:, new[run]] = _means(*draws.expect_new(*indices, store, terms))

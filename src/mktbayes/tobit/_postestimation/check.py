"""Posterior predictive checks: the table's visits and spending beside replicates of them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mktbayes._utils.threads import map_threads
from mktbayes._utils.types import Bools, Floats, Ints
from mktbayes.panel import encode_key
from mktbayes.results import central_interval
from mktbayes.tobit._postestimation.blocks import blocks, chunks, with_outcome_terms
from mktbayes.tobit._postestimation.rows import Rows
from mktbayes.tobit._postestimation.unit_draws import UnitDraws
from mktbayes.tobit._sampler.labeller import TobitLabeller

STATISTICS = ("visit_rate", "spend", "revenue", "outcome_sd")


def predictive_check(
    labeller: TobitLabeller,
    draws: UnitDraws,
    rows: Rows,
    visit: Bools,
    outcome: Floats,
    by: Sequence[str],
    prob: float,
    cores: int,
) -> pd.DataFrame:
    """Each group lies within one store, so the errors' correlation across stores plays no part."""
    complete = with_outcome_terms(labeller, rows.table)
    labels, group = _groups(labeller, rows, by)
    centre = draws.money.gain * float(labeller.coefficients.response.centre[0])
    own_sd = np.sqrt((draws.error_sd**2 - draws.shift**2).clip(0))

    def add(sums: Floats, at: slice, group: Ints, visit: Bools, outcome: Floats) -> None:
        off = np.where(visit, outcome - centre, 0)
        spend = visit * draws.money.of(centre + off)
        order = np.argsort(group, kind="stable")
        found, first = np.unique(group[order], return_index=True)
        for total, values in zip(sums, [visit, spend, off, off**2], strict=True):
            total[found] += np.add.reduceat(values[order], first, dtype=float)

    def replicate(chunk: slice) -> tuple[Ints, Floats]:
        found, local = np.unique(group[chunk], return_inverse=True)
        sums, rng = np.zeros((4, len(found), draws.size)), draws.generator(1, chunk.start)
        for at, _, utility, level in blocks(labeller, draws, rows, complete, chunk):
            store, (pull, own) = rows.store[at], rng.standard_normal((2, *utility.shape))
            level += draws.shift[store] * pull + own_sd[store] * own
            add(
                sums,
                at,
                local[at.start - chunk.start : at.stop - chunk.start],
                pull > -utility,
                level,
            )
        return found, sums

    seen, replicated = np.zeros((4, len(labels), 1)), np.zeros((4, len(labels), draws.size))
    observed = draws.money.gain * outcome[rows.position, None]
    add(seen, slice(None), group, visit[rows.position, None], observed)
    parts = chunks(rows)
    for first in range(0, len(parts), cores):
        for found, sums in map_threads(replicate, parts[first : first + cores], cores):
            replicated[:, found] += sums
    # Terms are mostly missing for want of a visit, so the rows that have them are no fair sample.
    replicated[1:, np.unique(group[~complete[rows.position]])] = np.nan
    counts = np.bincount(group)[:, None]
    names = STATISTICS if labeller.outcome else STATISTICS[:1]
    own, others = (
        _statistics(sums, counts, draws.money.gain)[:, : len(names)].reshape(-1, sums.shape[-1])
        for sums in (seen, replicated)
    )
    index = labels.loc[labels.index.repeat(len(names))].assign(statistic=names * len(labels))
    return pd.DataFrame(
        [_compare(one, many, prob) for one, many in zip(own[:, 0], others, strict=True)],
        pd.MultiIndex.from_frame(index),
        ["observed", "mean", "low", "high", "p_value"],
    )


def _groups(labeller: TobitLabeller, rows: Rows, by: Sequence[str]) -> tuple[pd.DataFrame, Ints]:
    keys = {"alternative": (rows.store, labeller.stores)}
    keys |= {name: encode_key(rows.table, name, rows.position) for name in by}
    group = np.zeros(len(rows.store), int)
    for codes, labels in keys.values():
        _, first, group = np.unique(
            group * len(labels) + codes, return_index=True, return_inverse=True
        )
    return pd.DataFrame({name: key[1][key[0][first]] for name, key in keys.items()}), group


def _statistics(sums: Floats, rows: Ints, gain: float) -> Floats:
    """Group x statistic x draw. Those of spending are NaN without enough visits."""
    visits, spend, off, squares = sums
    with np.errstate(all="ignore"):
        variance = np.where(visits > 1, (squares - off**2 / visits) / (visits - 1), np.nan)
        found = [visits / rows, spend / visits, spend / rows, np.sqrt(variance.clip(0)) / gain]
    return np.stack(found, axis=1)


def _compare(observed: float, replicates: Floats, prob: float) -> list[float]:
    replicates = replicates[~np.isnan(replicates)]
    if not len(replicates):
        return [observed, *[np.nan] * 4]
    above = (1 + np.sign(replicates - observed).mean()) / 2  # a tie counts as half
    return [observed, replicates.mean(), *central_interval(replicates, prob), above]

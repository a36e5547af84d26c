"""The steady state under lagged outcomes, by repeated substitution."""

from collections import deque
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from mktbayes._utils.arguments import check_choice, suggest, whole_number
from mktbayes._utils.errors import DataError
from mktbayes._utils.types import Bools, Floats, Ints
from mktbayes.tobit._postestimation.states import Cells
from mktbayes.tobit._postestimation.unit_draws import UnitDraws
from mktbayes.tobit._sampler.labeller import TobitLabeller

Lags = Mapping[str, tuple[Literal["visit", "revenue"], int]]
MOST_PERIODS = 1000
TOLERANCE = 1e-9


def check_lags(labeller: TobitLabeller, lags: Lags | None, regime: tuple[str, ...]) -> Lags:
    if not isinstance(lags, Mapping | None):
        raise TypeError('lags must be a dict, such as {"visit_lag1": ("visit", 1)}')
    for name, entry in (lags or {}).items():
        if name not in (known := labeller.spec.term_variables):
            raise ValueError(f"lags has {name!r}, which no term uses. {suggest(name, known)}")
        if name in regime:
            raise ValueError(f"{name!r} cannot be both in regime and in lags.")
        if not isinstance(entry, tuple | list) or len(entry) != 2:
            raise TypeError(f'lags[{name!r}] must be a pair, such as ("visit", 1), not {entry!r}')
        check_choice(f"lags[{name!r}][0]", entry[0], "visit", *["revenue"] * bool(labeller.outcome))
        whole_number(f"lags[{name!r}][1]", entry[1], least=1)
        if name in labeller.label_columns:
            raise ValueError(
                f"The formulas use {name!r} as a label or in a comparison, so a prediction cannot "
                "stand in for it. Fit it as a number."
            )
    return lags or {}


def check_kinds(lags: Lags, states: list[Cells]) -> None:
    for name, (kind, _) in lags.items():
        means = np.concatenate([cells.columns[name].to_numpy(float) for cells in states])
        if kind == "visit" and not ((means >= 0) & (means <= 1)).all():
            raise DataError(f'lags has {name!r} as a "visit", but it is not between 0 and 1.')


class Feedback(NamedTuple):
    """One equation's terms that read a lagged outcome."""

    columns: list[int]
    variables: list[str]


def find_feedback(labeller: TobitLabeller, lags: Lags) -> list[Feedback]:
    found = []
    for equation, design in labeller.equations:
        reads = [equation.terms.variables_of(term) for term in design.terms]
        columns = [j for j, names in enumerate(reads) if set(names) & set(lags)]
        found.append(Feedback(columns, list(dict.fromkeys(n for j in columns for n in reads[j]))))
    return found


def settle(
    labeller: TobitLabeller,
    draws: UnitDraws,
    lags: Lags,
    cells: Cells,
    store: Ints,
    slopes: list[Floats],
    observed: tuple[Floats, Floats],
) -> tuple[Floats, Bools]:
    """The two indices once the lags have settled, and where they did, by pair and draw.

    `slopes` are each equation's, pair x feedback column x draw. `observed` are the indices at the
    table's own lags, where the path starts.
    """
    feedback, pairs = find_feedback(labeller, lags), np.unique(cells.pair)
    depth = max(k for _, k in lags.values())

    def pull(active: Ints, values: Mapping[str, Floats]) -> Floats:
        """What the feedback terms add to each index, with `values` in place of the table's."""
        own = cells if len(active) == len(pairs) else cells.of(pairs[active])
        pair, width = np.searchsorted(pairs[active], own.pair), draws.size if values else 1
        out = np.zeros((2, len(active), draws.size))
        for j, (columns, variables) in enumerate(feedback):
            if columns:
                frame = {
                    name: values[name][pair].ravel()
                    if name in values
                    else own.columns[name].array.repeat(width)
                    for name in variables
                }
                terms = labeller.equations[j][1].columns_for(
                    pd.DataFrame(frame, copy=False), columns
                )
                terms = own.average(terms.reshape(len(pair), width, len(columns)))
                for k in range(len(columns)):
                    out[j] += terms[..., k] * slopes[j][active, k]
        return out

    active, index = np.arange(len(pairs)), np.array(observed)
    rest = index - pull(active, {})
    start = {name: cells.average(cells.columns[name].to_numpy(float))[:, None] for name in lags}
    path: deque[dict[str, Floats]] = deque(maxlen=depth + 1)
    settled, lost = np.zeros((2, *index.shape[1:]), bool)
    for _ in range(MOST_PERIODS):
        visit, spend = draws.expect(index[0, active], index[1, active], store[active])
        now = {"visit": visit, "revenue": visit * spend}
        lost[active] |= ~(np.abs(now["revenue"]) < 1e100)
        path.append({kind: np.where(lost[active], 1, values) for kind, values in now.items()})
        if len(path) > depth:
            still = [_agree(path[-1][kind], past[kind]) for past in list(path)[:-1] for kind in now]
            settled[active] = np.all(still, axis=0) & ~lost[active]
            if not (moving := ~(settled | lost)[active].all(axis=1)).any():
                break
            if not moving.all():
                active = active[moving]
                path = deque(({k: v[moving] for k, v in p.items()} for p in path), depth + 1)
        values = {
            name: path[-k][kind] if k <= len(path) else start[name].repeat(draws.size, axis=1)
            for name, (kind, k) in lags.items()
        }
        index[:, active] = rest[:, active] + pull(active, values)
    return index, settled


def _agree(one: Floats, other: Floats) -> Bools:
    return np.asarray(np.abs(one - other) <= TOLERANCE * np.abs(one))

"""The steady state of a model with lagged outcomes, found by fixed-point iteration.

Each period's predicted probability and revenue replace the lagged columns of later periods, until
the predictions stop changing. scenarios.py defines a pair and a cell.
"""

from collections import deque
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from mktbayes._utils.arguments import check_choice, suggest, whole_number
from mktbayes._utils.errors import DataError
from mktbayes._utils.types import Bools, Floats, Ints
from mktbayes.tobit._postestimation.coefficient_draws import SELECTION, CoefficientDraws
from mktbayes.tobit._postestimation.scenarios import Cells
from mktbayes.tobit._sampler.labeller import TobitLabeller

Lags = Mapping[str, tuple[Literal["visit", "revenue"], int]]
MAX_PERIODS = 1000
TOLERANCE = 1e-9  # relative
DIVERGED = 1e100  # a revenue beyond this is taken to grow without bound


def check_lags(labeller: TobitLabeller, lags: Lags | None, regime: tuple[str, ...]) -> Lags:
    """Check the `lags` argument against the model."""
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


def check_lagged_visits(lags: Lags, scenarios: list[Cells]) -> None:
    """Refuse a column that `lags` calls a visit, unless its means could be probabilities."""
    for name, (kind, _) in lags.items():
        means = np.concatenate([cells.columns[name].to_numpy(float) for cells in scenarios])
        if kind == "visit" and not ((means >= 0) & (means <= 1)).all():
            raise DataError(f'lags has {name!r} as a "visit", but it is not between 0 and 1.')


class Feedback(NamedTuple):
    """One equation's terms that read a lagged outcome."""

    columns: list[int]  # of the equation's design
    variables: list[str]  # all that those terms read, lagged or not


def _find_feedback(labeller: TobitLabeller, lags: Lags) -> list[Feedback]:
    feedback = []
    for equation, design in labeller.equations:
        reads = [equation.terms.variables_of(term) for term in design.terms]
        columns = [j for j, names in enumerate(reads) if set(names) & set(lags)]
        variables = list(dict.fromkeys(name for j in columns for name in reads[j]))
        feedback.append(Feedback(columns, variables))
    return feedback


def find_steady_state(
    labeller: TobitLabeller,
    draws: CoefficientDraws,
    lags: Lags,
    cells: Cells,
    coef: Floats,
    unit: Ints,
    store: Ints,
    start: Floats,
) -> tuple[Floats, Bools]:
    """The steady linear predictors (equation x pair x draw), and which converged (pair x draw).

    `unit` and `store` are each pair's, and `unit` indexes `coef`. `start` has the linear
    predictors at the table's own lags, where the iteration begins.
    """
    feedback, pairs = _find_feedback(labeller, lags), np.unique(cells.pair)
    slopes = [  # for each equation, pair x feedback column x draw
        coef[unit[:, None], draws.slopes[j].start + np.array(columns, int)]
        for j, (columns, _) in enumerate(feedback)
    ]
    slopes[SELECTION] *= draws.slope_factor[store, None]
    longest_lag = max(lag for _, lag in lags.values())

    def feedback_effect(active: Ints, lagged: Mapping[str, Floats]) -> Floats:
        """What the feedback terms add to the linear predictors of the `active` pairs.

        `lagged` has pair x draw values to use in place of the table's columns.
        """
        chosen = cells if len(active) == len(pairs) else cells.select(pairs[active])
        pair = np.searchsorted(pairs[active], chosen.pair)
        width = draws.n_draws if lagged else 1
        effect = np.zeros((2, len(active), draws.n_draws))
        for j, (columns, variables) in enumerate(feedback):
            if columns:
                frame = {
                    name: lagged[name][pair].ravel()
                    if name in lagged
                    else chosen.columns[name].array.repeat(width)
                    for name in variables
                }
                _, design = labeller.equations[j]
                terms = design.columns_for(pd.DataFrame(frame, copy=False), columns)
                terms = chosen.average(terms.reshape(len(pair), width, len(columns)))
                for k in range(len(columns)):
                    effect[j] += terms[..., k] * slopes[j][active, k]
        return effect

    # A pair is active until each of its draws has converged or diverged.
    active, linear = np.arange(len(pairs)), start.copy()
    without_feedback = linear - feedback_effect(active, {})
    initial = {name: cells.average(cells.columns[name].to_numpy(float))[:, None] for name in lags}
    path: deque[dict[str, Floats]] = deque(maxlen=longest_lag + 1)  # the latest predictions
    converged, diverged = np.zeros((2, *linear.shape[1:]), bool)
    for _ in range(MAX_PERIODS):
        visit, spend = draws.expectations(linear[0, active], linear[1, active], store[active])
        now = {"visit": visit, "revenue": visit * spend}
        diverged[active] |= ~(np.abs(now["revenue"]) < DIVERGED)
        # A diverged draw goes on with a placeholder, so that the formulas get finite numbers.
        path.append({kind: np.where(diverged[active], 1, values) for kind, values in now.items()})
        if len(path) > longest_lag:
            same = [_agree(path[-1][kind], past[kind]) for past in list(path)[:-1] for kind in now]
            converged[active] = np.all(same, axis=0) & ~diverged[active]
            if not (moving := ~(converged | diverged)[active].all(axis=1)).any():
                break
            if not moving.all():
                active = active[moving]
                path = deque(({k: v[moving] for k, v in p.items()} for p in path), path.maxlen)
        lagged = {
            name: path[-lag][kind] if lag <= len(path) else initial[name].repeat(draws.n_draws, 1)
            for name, (kind, lag) in lags.items()
        }
        linear[:, active] = without_feedback[:, active] + feedback_effect(active, lagged)
    return linear, converged


def _agree(one: Floats, other: Floats) -> Bools:
    return np.asarray(np.abs(one - other) <= TOLERANCE * np.abs(one))

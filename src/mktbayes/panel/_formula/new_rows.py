"""Coding new rows as the fitted ones were coded, in the cases that formulaic gets wrong.

`coding` is the fitted design's formulaic ModelSpec.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mktbayes._utils.errors import DataError
from mktbayes._utils.types import Ints
from mktbayes.panel._formula.expressions import Expression, column_of, evaluate
from mktbayes.panel._table import Table


def labels_and_levels(
    frame: pd.DataFrame, coding: Any
) -> Iterator[tuple[str, pd.Series, pd.Index]]:
    """Each categorical factor's text, its labels in these rows, and the levels of the fit."""
    for factor, state in coding.factor_contrasts.items():
        try:
            labels = np.asarray(evaluate(Expression(factor).labels, frame), object)
        except Exception as error:  # the formula is the user's code, and may raise anything
            raise DataError(f"Could not evaluate {factor.expr!r}: {error}") from error
        levels = pd.Index(list(state.levels), dtype=object)
        yield factor.expr, pd.Series(labels, dtype=object), levels


def refuse_new_levels(table: Table, rows: Ints, frame: pd.DataFrame, coding: Any) -> None:
    """Raise if a categorical factor has a level in these rows that the fit did not see."""
    for factor, labels, levels in labels_and_levels(frame, coding):
        if (new := ~labels.isin(levels).to_numpy()).any():
            table.reject(
                rows[new],
                f"{factor!r} has a level that the fit did not see, {labels[new].iloc[0]!r},",
                f"The fit has {', '.join(map(repr, levels[:6]))}{', ...' * (len(levels) > 6)}. "
                "Match their type and spelling, or leave those rows out.",
            )


def as_fitted(frame: pd.DataFrame, coding: Any) -> pd.DataFrame:
    """Convert each column to the role that it had in the fit: numeric, or categorical.

    1 and True count as the same level.
    """
    frame = frame.copy(deep=False)
    for factor in coding.factors:
        expression, state = Expression(factor), coding.factor_contrasts.get(factor)
        name = column_of(expression.labels)
        if name is None or name not in frame:
            continue
        values = np.asarray(frame[name])
        if state is None:
            if values.dtype.kind not in "biuf":
                raise DataError(f"{name!r} held numbers in the fit, but holds labels here.")
            frame[name] = values
            continue
        levels = pd.Index(list(state.levels))
        if (levels.dtype == bool) != (values.dtype == bool):
            frame[name] = values = values.astype(bool if levels.dtype == bool else int)
        if expression.is_column:
            frame[name] = pd.Categorical(values, levels)
    return frame

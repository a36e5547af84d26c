"""Finding out whether a factor's value in one row depends on the other rows.

Such a factor, as x - x.mean(), can be fitted. But it would code new rows unlike the fitted ones.
The property is tested itself: a few rows are evaluated alone, and compared with their values among
all. They include the extremes of each input and of the result, where a cap or a threshold shows.
So is each half of the table, since a term may read the others in only some of its rows.
"""

import ast
from typing import Any

import numpy as np
import pandas as pd

from mktbayes._utils.types import Ints
from mktbayes.panel._formula.evaluation import State, as_matrix, evaluate
from mktbayes.panel._formula.expressions import called_name, column_of, keeps_state

SPACED_ROWS = 5
HALF_ROWS = 10_000  # a longer table is thinned before it is halved
ELEMENTWISE_CALLS = frozenset(
    ["I", "C", "abs", "where", "clip", "between", "isna", "notna", "isnull", "notnull"]
)
ELEMENTWISE_NODES = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant)


def part_that_reads_other_rows(
    tree: ast.expr, frame: pd.DataFrame, state: State, values: Any
) -> ast.expr | None:
    """The innermost part to blame, or None. `values` are those of `tree` on all of `frame`."""
    whole = as_matrix(values)
    rows = _telling_rows(frame, whole)
    if not _differs_alone(tree, frame, state, whole, rows):
        return None
    parts = [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.Call | ast.Subscript | ast.Attribute)
    ]
    for part in reversed(parts):
        try:
            whole = as_matrix(evaluate(part, frame, state))
        except Exception:  # not a value by itself
            continue
        is_summary = whole.size == 1 and whole.dtype.kind != "O"
        if (is_summary or len(whole) == len(frame)) and _differs_alone(
            part, frame, state, np.broadcast_to(whole, (len(frame), whole.shape[1])), rows
        ):
            return part
    return tree


def depends_on_order(tree: ast.expr, frame: pd.DataFrame, state: State, values: Any) -> bool:
    """Whether the rows get other values when they come in reverse order."""
    backward = frame[::-1].reset_index(drop=True)
    return not alike(as_matrix(evaluate(tree, backward, state))[::-1], as_matrix(values))


def alike(one: Any, other: Any) -> bool:
    """Equal labels, or numbers that are equal but for rounding."""
    if one.shape != other.shape:
        return False
    if one.dtype.kind in "biuf" and other.dtype.kind in "biuf":
        size = np.abs(other[np.isfinite(other)].astype(float)).max(initial=0)
        return bool(np.allclose(one, other, rtol=1e-9, atol=1e-12 * size, equal_nan=True))
    labels = pd.Index(one.ravel(), dtype=object)
    return bool(labels.equals(pd.Index(other.ravel(), dtype=object)))


def _differs_alone(
    tree: ast.expr, frame: pd.DataFrame, state: State, whole: Any, rows: Ints
) -> bool:
    if len(whole) != len(frame):
        return True
    thinned = np.arange(0, len(frame), len(frame) // (2 * HALF_ROWS) + 1)
    halves = np.array_split(thinned, 2) if len(frame) > len(rows) else []
    for some in [rows[::-1], *rows[:, None], *halves]:
        try:
            alone = as_matrix(evaluate(tree, frame.iloc[some].reset_index(drop=True), state))
        except Exception:  # it needs rows that are not there
            return True
        if not alike(np.resize(alone, whole[some].shape), whole[some]):
            return True
    return False


def _telling_rows(frame: pd.DataFrame, whole: Any) -> Ints:
    rows = np.linspace(0, len(frame) - 1, SPACED_ROWS).astype(int).tolist()
    results = list(whole.T) if len(whole) == len(frame) else []
    for values in [*(column.to_numpy() for _, column in frame.items()), *results]:
        numbers = values if values.dtype.kind in "biufmM" else pd.factorize(values)[0]
        rows += [numbers.argmin(), numbers.argmax()]
    return np.unique(rows)


def is_plainly_elementwise(node: ast.expr) -> bool:
    """Whether it has only arithmetic and functions of one row. The usual terms need no test."""
    if column_of(node) is not None:
        return True
    parts = [part for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr)]
    if isinstance(node, ast.Call):
        name, parts = called_name(node), [*node.args, *(option.value for option in node.keywords)]
        if isinstance(node.func, ast.Attribute):
            parts.append(node.func.value)
        is_ufunc = isinstance(ufunc := vars(np).get(name), np.ufunc) and not ufunc.signature
        known = name in ELEMENTWISE_CALLS or is_ufunc or keeps_state(node)
    else:
        operator = getattr(node, "op", None)
        known = isinstance(node, ELEMENTWISE_NODES) and not isinstance(operator, ast.MatMult)
    return known and all(map(is_plainly_elementwise, parts))

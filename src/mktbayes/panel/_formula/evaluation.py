"""Evaluating a factor's Python expression on a table's columns.

formulaic is given the values, and only codes and multiplies them. Its own evaluator fails on a
quoted name inside center(), and forgets the fitted mean when a factor has center(x) twice.
"""

import ast
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from mktbayes.panel._formula.expressions import MODULES, column_of, keeps_state

State = dict[str, dict[str, Any]]  # what each call of center() and its like learnt from the rows


def evaluate(part: ast.expr, frame: pd.DataFrame, state: State | None = None) -> Any:
    """Transforms take their centres and knots from `state`, and add those that it lacks."""
    if (name := column_of(part)) is not None and name in frame.columns:
        return frame[name]
    kept = {} if state is None else state
    names = TRANSFORMS | {
        "__column": frame.__getitem__,
        "__state": lambda call: kept.setdefault(call, {}),
        "__first": lambda option, value: kept.setdefault(option, {"value": value})["value"],
    }
    tree = ast.Expression(_Binder(frame.columns).visit(deepcopy(part)))
    with np.errstate(all="ignore"):
        values = eval(compile(ast.fix_missing_locations(tree), "<formula>", "eval"), names)
    if type(values) is np.ndarray and values.dtype.kind == "U":  # as from np.where(x, "a", "b")
        return pd.Series(values, dtype=object)
    return values


def unwrapped(values: Any) -> Any:
    """The values without the notes that C() and the splines attach for formulaic."""
    return getattr(values, "__wrapped__", values)


def is_categorical(values: Any) -> bool:
    notes = getattr(values, "__formulaic_metadata__", None)
    if notes is not None:
        return bool(notes.kind.value == "categorical")
    return isinstance(values, pd.Series | pd.Categorical) and values.dtype.kind == "O"


def as_matrix(values: Any) -> Any:
    """A factor's values as an array of row x column."""
    values = unwrapped(values)
    if isinstance(values, dict):  # a spline's columns
        return np.column_stack([v for key, v in values.items() if not str(key).startswith("__")])
    array = np.atleast_1d(np.asarray(values))
    return array if array.ndim > 1 else array[:, None]


class _Binder(ast.NodeTransformer):
    """Makes each column a lookup, so that it hides no function, and gives transforms state."""

    def __init__(self, columns: pd.Index) -> None:
        self.columns = columns

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return _call("__column", node.id) if node.id in self.columns else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        return node if column_of(node.value) in MODULES else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if (name := column_of(node)) is not None:
            return _call("__column", name)
        function = node.func if isinstance(node.func, ast.Name) else None
        state = [ast.keyword("_state", _call("__state", ast.dump(node)))] * keeps_state(node)
        self.generic_visit(node)
        if function and function.id == "C":  # its levels and base may be computed from the rows
            node.args[1:] = map(_as_first_evaluated, node.args[1:])
            for option in node.keywords:
                if option.arg != "data":
                    option.value = _as_first_evaluated(option.value)
        return ast.Call(function or node.func, node.args, node.keywords + state)


def _as_first_evaluated(option: ast.expr) -> ast.expr:
    return _call("__first", ast.dump(option), option)


def _call(function: str, argument: str, *others: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function, ast.Load()), [ast.Constant(argument), *others], [])

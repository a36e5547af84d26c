"""The Python inside a formula: what it reads, and what it would silently get wrong."""

import ast
import builtins
import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from mktbayes._utils.errors import DataError
from mktbayes.panel._allowed import check_allowed

# These read neighbouring rows, and would carry one unit's values into the next.
ACROSS_ROWS = re.compile(r"lag|shift|diff|pct_change|roll(ing)?|ewm|[fb]fill|cum(sum|prod|max|min)")
# These would be taken afresh over new rows, which then would not be coded as the fitted ones were.
OVER_ROWS = re.compile(r"(nan)?(mean|median|std|var|min|max|sum|quantile|percentile)|average|rank")


class Expression:
    """One factor of a formula. A quoted column name is held as Q("name")."""

    def __init__(self, factor: Any) -> None:
        self.text: str = factor.expr
        self.is_column: bool = factor.eval_method.value == "lookup"
        if self.is_column:
            code = f"Q({self.text!r})"
        else:
            code = re.sub(r"`([^`]*)`", lambda quoted: f"Q({quoted[1]!r})", self.text)
        self.tree = ast.parse(code, mode="eval").body

    def check(self) -> None:
        if not self.is_column:
            check_allowed(self.text, self.tree, self.variables)
        for node in ast.walk(self.tree):
            if ACROSS_ROWS.fullmatch(called(node)):
                raise ValueError(
                    f"{called(node)}() in {self.text!r} does not know the panel's keys. Make the "
                    "column within each unit first, with groupby."
                )

    def check_for_new_rows(self) -> None:
        for node in ast.walk(self.tree):
            if OVER_ROWS.fullmatch(called(node)):
                raise DataError(
                    f"{called(node)}() in {self.text!r} would change with the rows. Fit with "
                    "center() or scale(), which keep their values, or with a number in its place."
                )

    @cached_property
    def variables(self) -> list[str]:
        """formulaic's own list misses a column named, say, `scale`."""
        return list(_columns(self.tree))

    @cached_property
    def numeric_variables(self) -> list[str]:
        """Those used as they stand, not as labels that are compared, coded or converted."""
        return list(_columns(self.tree, numeric=True))

    @property
    def label_variables(self) -> list[str]:
        """Those that are coded or compared, so that their mean cannot stand in for them."""
        nodes = [n for n in ast.walk(self.tree) if isinstance(n, ast.Compare) or called(n) == "C"]
        others = set(self.variables) - set(self.numeric_variables)
        return [*(name for node in nodes for name in _columns(node)), *others]

    @property
    def comparisons(self) -> Iterator[tuple[str, Any, bool]]:
        """Each column that is compared with a constant, that constant, and whether by order."""
        for node in ast.walk(self.tree):
            if isinstance(node, ast.Compare):
                sides = [node.left, node.comparators[0]]
                for name, other in zip(map(column_of, sides), sides[::-1], strict=True):
                    if name is not None and isinstance(other, ast.Constant):
                        yield name, other.value, not isinstance(node.ops[0], ast.Eq | ast.NotEq)

    @property
    def labels(self) -> ast.expr:
        """Of a categorical factor, what gives its labels: x in C(x)."""
        tree = self.tree
        return tree.args[0] if isinstance(tree, ast.Call) and called(tree) == "C" else tree

    def adds_truth_values(self, frame: pd.DataFrame) -> bool:
        """pandas takes True + True for True."""

        def truth(node: ast.expr) -> bool:
            name = column_of(node)
            return isinstance(node, ast.Compare) or (name in frame and frame[name].dtype == bool)

        sums = [n for n in ast.walk(self.tree) if isinstance(n, ast.BinOp)]
        return any(isinstance(n.op, ast.Add) and truth(n.left) and truth(n.right) for n in sums)

    @cached_property
    def row_wise_parts(self) -> list[ast.expr]:
        """What is computed from each row alone. center() and its like spread one bad row to all."""
        pooling = [node for node in ast.walk(self.tree) if _pools(node)]
        inner = [node.args[0] for node in pooling if isinstance(node, ast.Call) and node.args]
        return [
            part
            for part in (inner if pooling else [self.tree])
            if column_of(part) is None and not any(map(_pools, ast.walk(part)))
        ]


def evaluate(part: ast.expr, frame: pd.DataFrame) -> Any:
    names = {**TRANSFORMS, **dict(frame.items()), "Q": frame.__getitem__}
    with np.errstate(all="ignore"):
        return eval(compile(ast.Expression(part), "<formula>", "eval"), names)


def called(node: ast.AST) -> str:
    function = node.func if isinstance(node, ast.Call) else None
    return str(getattr(function, "id", getattr(function, "attr", "")))


def _pools(node: ast.AST) -> bool:
    name = called(node)
    stateful = getattr(TRANSFORMS.get(name), "__is_stateful_transform__", False)
    return name == "C" or (stateful and name != "Q")


def column_of(node: ast.AST) -> str | None:
    if isinstance(node, ast.Call) and called(node) == "Q" and node.args:
        return str(getattr(node.args[0], "value", ""))
    return node.id if isinstance(node, ast.Name) else None


def _columns(node: ast.AST, numeric: bool = False) -> Iterator[str]:
    if (name := column_of(node)) is not None:
        yield name
        return
    if numeric and (isinstance(node, ast.Compare | ast.Attribute) or called(node) == "C"):
        return
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Attribute) and column_of(node.value) in ("np", "contr"):
        children = []
    elif isinstance(node, ast.Call):
        # Not columns: the function, a contrast as in C(x, Sum), and a type as in x.astype(float).
        options = {"C": TRANSFORMS, "astype": vars(builtins)}.get(called(node), {})
        data = node.args[:1] if called(node) == "C" else []
        children = [
            child
            for child in children
            if not (child is node.func and isinstance(child, ast.Name))
            and (child in data or column_of(getattr(child, "value", child)) not in options)
        ]
    for child in children:
        yield from _columns(child, numeric)

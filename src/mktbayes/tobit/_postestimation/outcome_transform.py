"""Undoing the formula's transform of the outcome, so that predictions are in money."""

import ast
import math
from typing import Literal, NamedTuple

import numpy as np

from mktbayes import _core
from mktbayes._utils.arguments import check_choice
from mktbayes._utils.types import Floats
from mktbayes.panel import Expression, Terms, called_name, column_of

OutcomeScale = Literal["auto", "log", "linear"]
# The natural log of each function's base.
LOGARITHMS = {"log": 1.0, "log1p": 1.0, "log2": math.log(2), "log10": math.log(10)}


class OutcomeTransform(NamedTuple):
    """Spending is exp(log_base * outcome) - offset if `logged`, and otherwise the outcome."""

    logged: bool
    log_base: float = 1.0  # the natural log of the base
    offset: float = 0.0

    def to_spending(self, outcome: Floats) -> Floats:
        """`outcome` has been multiplied by `log_base` already."""
        return np.exp(outcome) - self.offset if self.logged else outcome

    def expectations(
        self, utility: Floats, outcome: Floats, error_cov: Floats
    ) -> tuple[Floats, Floats]:
        """The probability of a visit, and the expected spending given one.

        _core/models/tobit/expectations.pyx has the formulas, and defines the arguments.
        """
        probability, spend = np.empty(utility.shape), np.empty(utility.shape)
        utility, outcome, error_cov = map(np.ascontiguousarray, (utility, outcome, error_cov))
        _core.tobit_expectations.fill_expectations(
            utility, outcome, error_cov, self.logged, probability, spend
        )
        if self.offset:
            spend -= self.offset
        return probability, spend


def find_transform(response: Terms | None, scale: OutcomeScale) -> OutcomeTransform:
    """Recognise a column, or the log of one, on the left of the outcome's formula."""
    check_choice("outcome_scale", scale, "auto", "log", "linear")
    if response is None or scale == "linear":
        return OutcomeTransform(False)
    factors = response.formula[0].factors
    tree = Expression(factors[0]).tree
    if len(factors) == 1 and column_of(tree) is not None:
        return OutcomeTransform(scale == "log")
    if len(factors) == 1 and isinstance(tree, ast.Call) and called_name(tree) in LOGARITHMS:
        offset = _offset(tree.args[0]) if len(tree.args) == 1 else None
        if offset is not None:
            return OutcomeTransform(
                True, LOGARITHMS[called_name(tree)], offset + (called_name(tree) == "log1p")
            )
    if scale == "log":
        return OutcomeTransform(True, LOGARITHMS.get(called_name(tree), 1.0))
    raise ValueError(
        f"{str(response)!r} is neither a column nor the log of one, so it is not clear how to turn "
        'it into money. Pass outcome_scale="linear" to predict it as it stands, or "log" to '
        "predict its exponential."
    )


def _offset(node: ast.expr) -> float | None:
    """The constant c if the expression is a column plus c, 0 for a column, and otherwise None."""
    if column_of(node) is not None:
        return 0.0
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        for column, number in [(node.left, node.right), (node.right, node.left)]:
            value = getattr(number, "value", None)
            if column_of(column) is not None and isinstance(value, int | float):
                return float(value)
    return None

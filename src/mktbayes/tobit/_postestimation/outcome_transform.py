"""From the outcome's scale to money's, and expectations on that scale."""

import ast
import math
from typing import Literal, NamedTuple

import numpy as np

from mktbayes import _core
from mktbayes._utils.arguments import check_choice
from mktbayes._utils.types import Floats
from mktbayes.panel import Expression, Terms, called, column_of

OutcomeScale = Literal["auto", "log", "linear"]
LOGARITHMS = {"log": 1.0, "log1p": 1.0, "log2": math.log(2), "log10": math.log(10)}


class Money(NamedTuple):
    """Spending is exp(gain * outcome) - offset if `logged`, and otherwise the outcome itself."""

    logged: bool
    gain: float = 1.0
    offset: float = 0.0

    def of(self, natural: Floats) -> Floats:
        """From gain * outcome."""
        return np.exp(natural) - self.offset if self.logged else natural

    def expect(self, utility: Floats, level: Floats, shift: Floats) -> tuple[Floats, Floats]:
        """The probability of a visit, and the spending given one: see _core/tobit_prediction."""
        probability, spend = np.empty(utility.shape), np.empty(utility.shape)
        given = map(np.ascontiguousarray, (utility, level, shift))
        _core.tobit_prediction.fill_expectations(*given, self.logged, probability, spend)
        if self.offset:
            spend -= self.offset
        return probability, spend


def find_money(response: Terms | None, scale: OutcomeScale) -> Money:
    check_choice("outcome_scale", scale, "auto", "log", "linear")
    if response is None or scale == "linear":
        return Money(False)
    factors = response.formula[0].factors
    tree = Expression(factors[0]).tree
    if len(factors) == 1 and column_of(tree) is not None:
        return Money(scale == "log")
    if len(factors) == 1 and isinstance(tree, ast.Call) and called(tree) in LOGARITHMS:
        offset = _offset(tree.args[0]) if len(tree.args) == 1 else None
        if offset is not None:
            return Money(True, LOGARITHMS[called(tree)], offset + (called(tree) == "log1p"))
    if scale == "log":
        return Money(True, LOGARITHMS.get(called(tree), 1.0))
    raise ValueError(
        f"{str(response)!r} is neither a column nor the log of one, so it is not clear how to turn "
        'it into money. Pass outcome_scale="linear" to predict it as it stands, or "log" to '
        "predict its exponential."
    )


def _offset(node: ast.expr) -> float | None:
    """c, in x or x + c."""
    if column_of(node) is not None:
        return 0.0
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        for column, number in [(node.left, node.right), (node.right, node.left)]:
            value = getattr(number, "value", None)
            if column_of(column) is not None and isinstance(value, int | float):
                return float(value)
    return None

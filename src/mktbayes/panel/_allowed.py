"""What a formula may do when it comes from a file, and not from the user's own code."""

import ast
import builtins
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from mktbayes._utils.errors import StorageError


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These keep state, and formulaic pastes their text into code of its own, between quotes.
STATEFUL = _names("C Q center scale standardize poly bs cc cr cs")
CONTRASTS = _names("Treatment Sum Helmert Diff Poly")
FUNCTIONS = STATEFUL | CONTRASTS | _names("I log log2 log10 exp exp2 exp10 abs round")
MODULES = {
    "np": frozenset(name for name, value in vars(np).items() if isinstance(value, np.ufunc))
    | _names(
        "pi e inf nan float64 int64 where select clip round isin digitize nan_to_num "
        "mean nanmean median std min max sum quantile percentile"
    ),
    "contr": _names("treatment sum helmert diff poly SAS"),
}
METHODS = _names(
    "astype abs round clip between isin where fillna eq ne lt le gt ge mean median std var min max "
    "sum quantile rank lower upper strip startswith endswith contains isocalendar day_name "
    "isna notna map mask replace pow div mul add sub"
)
ATTRIBUTES = _names(
    "dt str cat codes year quarter month week day dayofweek dayofyear weekday days "
    "hour day_of_week is_month_start is_month_end"
)
PLAIN = (ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.List, ast.Tuple, ast.keyword)
LOOKUPS = (ast.Dict, ast.Set, ast.Subscript, ast.Slice)
MARKS = (ast.operator, ast.unaryop, ast.boolop, ast.cmpop, ast.Load)

_untrusted = ContextVar("untrusted", default=False)


@contextmanager
def untrusted_formulas() -> Iterator[None]:
    """Every formula that is parsed meanwhile, on this thread, must pass `check_allowed`."""
    token = _untrusted.set(True)
    try:
        yield
    finally:
        _untrusted.reset(token)


def check_allowed(text: str, tree: ast.expr, columns: list[str]) -> None:
    """Both we and formulaic evaluate a factor, and each reads its backticks in its own way."""
    if _untrusted.get():
        theirs = ast.parse(sanitize_variable_names(text, {}, {}), mode="eval").body
        # A column hides a function of its name. Any other such name would be the function.
        exposed = {*vars(builtins), *TRANSFORMS} - {
            *columns,
            *CONTRASTS,
            "int",
            "float",
            "str",
            "bool",
        }
        for node in [*_refused(tree, None, exposed), *_refused(theirs, '"\\`', exposed)]:
            raise StorageError(
                f"The formula's {text!r} has {ast.unparse(node)}, which is not among the "
                "operations allowed in a stored formula. If you trust the file, load it with "
                "trusted=True."
            )


def _refused(node: ast.AST, barred: str | None, exposed: set[str]) -> Iterator[ast.AST]:
    """`barred` are the characters that a string may not have."""
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call):
        children, function = [*node.args, *node.keywords], node.func
        if isinstance(function, ast.Attribute) and not _in_module(function):
            allowed = function.attr in METHODS
            children.append(function.value)
        else:
            allowed = _in_module(function) or getattr(function, "id", "") in FUNCTIONS
        if barred and getattr(function, "id", "") in STATEFUL:
            barred += "'"
    elif isinstance(node, ast.Attribute):
        allowed = _in_module(node) or node.attr in ATTRIBUTES
        children = [] if _in_module(node) else children
    elif isinstance(node, ast.Name):
        allowed = node.id not in {*MODULES, *exposed} and not node.id.startswith("__")
    elif isinstance(node, ast.Constant):
        text = node.value if isinstance(node.value, str) else ""
        allowed = isinstance(node.value, str | int | float | None) and (
            barred is None or (text.isprintable() and not set(text) & set(barred))
        )
    else:
        allowed = isinstance(node, PLAIN + LOOKUPS + MARKS) and not _may_run_away(node)
    if not allowed:
        yield node
    for child in children:
        yield from _refused(child, barred, exposed)


def _in_module(node: ast.AST) -> bool:
    return isinstance(node, ast.Attribute) and node.attr in MODULES.get(
        getattr(node.value, "id", ""), ()
    )


def _may_run_away(node: ast.AST) -> bool:
    """As 9**9**9 would."""
    if not isinstance(node, ast.BinOp) or not isinstance(node.op, ast.Pow | ast.LShift):
        return False
    if any(isinstance(part, ast.Name) for part in ast.walk(node)):
        return False
    numbers = [getattr(side, "operand", side) for side in (node.left, node.right)]
    power = getattr(numbers[1], "value", None)
    return not (
        isinstance(numbers[0], ast.Constant) and isinstance(power, int | float) and power < 400
    )

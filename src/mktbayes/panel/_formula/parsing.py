"""Parsing a formula's text, and refusing syntax that would not mean what the user intends."""

from itertools import pairwise
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize


def parse_right_side(text: str, argument: str) -> SimpleFormula:
    """Parse "terms" or "~ terms". `argument` is the keyword that `text` came in, for messages."""
    formula = _parse(text, argument)
    formula = formula if hasattr(formula, "lhs") else getattr(formula, "rhs", formula)
    if not isinstance(formula, SimpleFormula):
        raise ValueError(f'{argument} takes terms alone, such as "income + size", not {text!r}')
    return formula


def parse_both_sides(text: str, argument: str) -> tuple[SimpleFormula, SimpleFormula]:
    """Parse "response ~ terms", where the response is one term that is not also a regressor."""
    formula = _parse(text, argument)
    sides: list[Any] = [getattr(formula, side, None) for side in ("lhs", "rhs")]
    if not all(isinstance(side, SimpleFormula) for side in sides) or len(sides[0]) != 1:
        raise ValueError(f'{argument} must look like "response ~ terms", not {text!r}')
    if any(term_key(sides[0][0]) <= term_key(term) for term in sides[1]):
        raise ValueError(f"{text!r} has its response on both sides.")
    return sides[0], sides[1]


def _parse(text: str, argument: str) -> Any:
    """Parse with formulaic, and refuse two forms that it would accept without complaint.

    It reads the column name `unit-price` as `unit` without the term `price`, and `x**2` as the
    interaction of x with itself, which is x.
    """
    if not isinstance(text, str):
        raise TypeError(f"{argument} must be a formula string, not {text!r}")
    try:
        formula = Formula(text)
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).partition("\n")[0]
        raise ValueError(
            f"Could not parse {argument}={text!r}: {reason} Arithmetic and comparisons go inside "
            "I(), as in I(spend > 0), and a name with spaces inside backticks, or as Q('name')."
        ) from error
    tokens = [token.token for token in tokenize(text)]
    for operator, term in pairwise(tokens):
        if operator == "-" and term.isidentifier() and tokens.count(term) == 1:
            raise ValueError(
                f"{text!r} takes away {term}, which it does not have. A name with a hyphen goes "
                "inside backticks, and a difference inside I()."
            )
    for term, operator in pairwise(tokens):
        if operator in ("**", "^") and term != ")":
            raise ValueError(f"In a formula, {term}{operator}2 is just {term}. Write I({term}**2).")
    return formula


def require_intercept(formula: SimpleFormula, text: str) -> SimpleFormula:
    """Return a right-hand side, unless it lacks the intercept or has a term such as `2:x`."""
    if not any(str(term) == "1" for term in formula):
        raise ValueError(f"{text!r} removes the intercept, which this model always has.")
    for term in formula:
        if str(term) != "1" and any(f.eval_method.value == "literal" for f in term.factors):
            raise ValueError(f"{str(term)!r} multiplies by a number. Write that inside I().")
    return formula


def term_key(term: Any) -> frozenset[str]:
    """The texts of a term's factors, as a set, so that a:b and b:a are the same term."""
    return frozenset(factor.expr for factor in term.factors)

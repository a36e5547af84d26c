"""Formulas: which columns they read, and the numbers that they make of them."""

import ast
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

from mktbayes._errors import DataError
from mktbayes._types import Floats, Ints
from mktbayes.panel._table import Table

NUMBER_AS_TEXT = re.compile(r"\s*[-+]?[$€£¥]?\s*[-+]?[.,]?\d[\d.,\s]*([eE][-+]?\d+)?\s*[%$€£]?\s*")


class Design(NamedTuple):
    """A formula's columns, without its intercept."""

    values: Floats
    names: list[str]
    terms: list[frozenset[str]]  # the factors of the term that each column belongs to


@dataclass(frozen=True)
class Terms:
    """One side of a formula."""

    formula: SimpleFormula

    @classmethod
    def parse(cls, text: str, argument: str) -> "Terms":
        """Parse a right-hand side, which must keep its intercept."""
        formula = _parse(text, argument)
        formula = formula if hasattr(formula, "lhs") else getattr(formula, "rhs", formula)
        if not isinstance(formula, SimpleFormula):
            raise ValueError(f'{argument} takes terms alone, such as "income + size", not {text!r}')
        return cls._with_intercept(formula, text)

    @classmethod
    def _with_intercept(cls, formula: SimpleFormula, text: str) -> "Terms":
        if not any(str(term) == "1" for term in formula):
            raise ValueError(f"{text!r} removes the intercept, which this model always has.")
        return cls(formula)

    @property
    def variables(self) -> list[str]:
        found = (name for factor in self._factors() for name in _variables(factor))
        return list(dict.fromkeys(found))

    @property
    def terms(self) -> dict[frozenset[str], str]:
        """Each term but the intercept, by its factors, so that a:b is b:a."""
        return {_term_key(term): str(term) for term in self.formula if str(term) != "1"}

    def design(self, table: Table, rows: Ints, where: str = "") -> Design:
        """Evaluate on `rows`. Those where a column is not finite go to `table.drop`."""
        matrix = self._evaluate(table, rows)
        spec = matrix.model_spec
        term_of = {i: _term_key(term) for term, found in spec.term_indices.items() for i in found}
        design = Design(
            np.asarray(matrix, dtype=float)[:, 1:],
            list(spec.column_names[1:]),
            [term_of[i] for i in range(1, matrix.shape[1])],
        )
        for key, term in self.terms.items():
            if key not in design.terms:
                raise DataError(f"{term!r} has one level{where}, so it is collinear. Remove it.")
        for name, column in zip(design.names, design.values.T, strict=True):
            table.drop(
                rows[~np.isfinite(column)], f"{name!r} is not finite{where}", "Correct its inputs"
            )
        return design

    def response(self, table: Table, rows: Ints) -> Floats:
        """Evaluate a left-hand side on `rows`."""
        for name in self.variables:
            if not pd.api.types.is_numeric_dtype(table.columns[name]):
                _refuse_numbers_as_text(table, name, rows)
        matrix = self._evaluate(table, rows)
        if matrix.model_spec.factor_contrasts or matrix.shape[1] != 1:
            raise DataError(
                f"The response {str(self)!r} must be one column of numbers or truth values. "
                "Recode text or categories first."
            )
        return np.asarray(matrix, dtype=float)[:, 0]

    def __str__(self) -> str:
        return " + ".join(map(str, self.formula))

    def _factors(self) -> list[Any]:
        return [factor for term in self.formula for factor in term.factors]

    def _evaluate(self, table: Table, rows: Ints) -> Any:
        for factor in self._factors():
            for name in [] if factor.expr.startswith("C(") else _variables(factor):
                if table.columns[name].dtype.kind in "mM" and factor.expr == name:
                    raise DataError(
                        f"{name!r} holds dates or durations. Turn it into a number, such as weeks "
                        f"since the start, or write C({name})."
                    )
                if not isinstance(table.columns[name].dtype, pd.CategoricalDtype):
                    _refuse_numbers_as_text(table, name, rows)
        frame = table.frame(self.variables, rows)
        # Narrow numbers would wrap or round inside an expression such as I(age**2).
        wide = {name: "int64" if kind.kind in "iu" else "float64"
                for name, kind in frame.dtypes.items()
                if kind.kind in "iuf" and kind.itemsize < 8}  # fmt: skip
        try:
            with np.errstate(all="ignore"):
                return self.formula.get_model_matrix(
                    frame.astype(wide) if wide else frame,
                    context={},
                    output="numpy",
                    na_action="ignore",
                )
        except (FormulaicError, TypeError, ValueError) as error:
            raise DataError(f"Could not evaluate {str(self)!r}: {error}") from error


class Equation(NamedTuple):
    response: Terms
    terms: Terms


def parse_equation(text: str, argument: str) -> Equation:
    formula = _parse(text, argument)
    sides: list[Any] = [getattr(formula, side, None) for side in ("lhs", "rhs")]
    if not all(isinstance(side, SimpleFormula) for side in sides) or len(sides[0]) != 1:
        raise ValueError(f'{argument} must look like "response ~ terms", not {text!r}')
    return Equation(Terms(sides[0]), Terms._with_intercept(sides[1], text))


def _parse(text: str, argument: str) -> Any:
    if not isinstance(text, str):
        raise TypeError(f"{argument} must be a formula string, not {text!r}")
    # formulaic's lag() shifts rows, and would carry one unit's values into the next.
    if re.search(r"(?<![\w.])lag\s*\(", text):
        raise ValueError(f"lag() in {text!r} does not know the panel's keys. Add a lagged column.")
    try:
        return Formula(text)
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).partition("\n")[0]
        raise ValueError(f"Could not parse {argument}={text!r}: {reason}") from error


def _term_key(term: Any) -> frozenset[str]:
    return frozenset(factor.expr for factor in term.factors)


def _variables(factor: Any) -> list[str]:
    """The columns that a factor reads. formulaic's own list misses one named, say, `scale`."""
    if factor.eval_method.value != "python":
        return [factor.expr] if factor.eval_method.value == "lookup" else []
    tree = ast.parse(re.sub(r"`([^`]*)`", lambda quoted: f"Q({quoted[1]!r})", factor.expr))
    nodes = list(ast.walk(tree))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    functions = [call.func for call in calls]
    functions += [node.value for node in nodes if isinstance(node, ast.Attribute)]
    names = [
        node.id
        for node in nodes
        if isinstance(node, ast.Name)
        and not (node in functions and node.id in TRANSFORMS)
        and node not in [call.func for call in calls]
        and not isinstance(TRANSFORMS.get(node.id), type)
    ]
    quoted = [call.args[0] for call in calls if ast.unparse(call.func) == "Q" and call.args]
    return names + [str(node.value) for node in quoted if isinstance(node, ast.Constant)]


def _refuse_numbers_as_text(table: Table, name: str, rows: Ints) -> None:
    column = table.columns[name]
    if pd.api.types.is_numeric_dtype(column) or column.dtype.kind in "mM":
        return
    values = pd.unique(column.array.take(rows))
    numbers = [value for value in values if NUMBER_AS_TEXT.fullmatch(str(value))]
    if 2 * len(numbers) > len(values):
        raise DataError(
            f"{name!r} holds numbers as text or as categories, such as {numbers[0]!r}. Convert it "
            f"with pandas.to_numeric, or write C({name}) if they are labels."
        )

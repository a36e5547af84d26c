"""Formulas: which columns they read, and the numbers that they make of them."""

import ast
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Term

from mktbayes._utils.errors import DataError
from mktbayes._utils.types import Floats, Ints
from mktbayes.panel._expressions import Expression, evaluate
from mktbayes.panel._new_rows import as_fitted, labels_and_levels, refuse_new_levels
from mktbayes.panel._table import Table
from mktbayes.panel._text import (
    DATE,
    check_comparison,
    check_spelling,
    how_to_convert,
    look_like_numbers,
)

INTERCEPT = "Intercept"
TIMES = ("date", "time", "period")  # how pandas' names for their types begin
NOT_FINITE = "Correct its inputs (a log needs a positive amount, not zero)"


class Design(NamedTuple):
    """A formula's columns, without its intercept."""

    values: Floats
    names: list[str]
    terms: list[frozenset[str]]  # the factors of the term that each column belongs to
    coding: Any = None  # formulaic's record of levels and centres, for evaluating new rows alike

    def without_rows(self) -> "Design":
        return self._replace(values=self.values[:0].copy())

    def check_names(self) -> None:
        if INTERCEPT in self.names:
            raise DataError(
                f"{INTERCEPT!r} is the constant's name in the results. Rename the column."
            )

    def columns_for(self, frame: pd.DataFrame, columns: list[int]) -> Floats:
        """Some of the columns, for rows that have only the variables of those."""
        wanted = {self.terms[j] for j in columns}
        coding = self.coding.subset([t for t in self.coding.terms if _term_key(t) in wanted])
        for factor in coding.factors:
            Expression(factor).check_for_new_rows()
        remedy = "Use a term that can go beyond the data, such as a line or np.minimum(x, 8)."
        for text, labels, levels in labels_and_levels(frame, coding):
            for new in labels[~labels.isin(levels)].dropna():
                raise DataError(
                    f"{text!r} reached {new}, a level that the fit did not see. {remedy}"
                )
        try:
            matrix = coding.get_model_matrix(as_fitted(frame, coding), context={})
            values = np.asarray(matrix, dtype=float)
        except FormulaicError as error:
            raise DataError(f"{error} {remedy}") from error
        return values[:, [coding.column_names.index(self.names[j]) for j in columns]]


@dataclass(frozen=True)
class Terms:
    """One side of a formula."""

    formula: SimpleFormula

    def __post_init__(self) -> None:
        for expression in self._expressions:
            expression.check()

    @classmethod
    def parse(cls, text: str, argument: str) -> "Terms":
        """Parse a right-hand side, which must keep its intercept."""
        formula = _parse(text, argument)
        formula = formula if hasattr(formula, "lhs") else getattr(formula, "rhs", formula)
        if not isinstance(formula, SimpleFormula):
            raise ValueError(f'{argument} takes terms alone, such as "income + size", not {text!r}')
        return _with_intercept(formula, text)

    def without_intercept(self) -> "Terms":
        """Makes a right-hand side of one term fit for `response`."""
        return Terms(SimpleFormula([term for term in self.formula if str(term) != "1"]))

    def joined(self, other: "Terms") -> "Terms":
        """These terms, and those of `other` that they lack."""
        terms = {_term_key(term): term for term in [*other.formula, *self.formula]}
        order = dict.fromkeys(_term_key(term) for term in [*self.formula, *other.formula])
        return Terms(SimpleFormula([terms[key] for key in order]))

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for e in self._expressions for name in e.variables))

    @property
    def label_variables(self) -> list[str]:
        return [name for e in self._expressions for name in e.label_variables]

    @property
    def terms(self) -> dict[frozenset[str], str]:
        """Each term but the intercept, by its factors, so that a:b is b:a."""
        return {_term_key(term): str(term) for term in self.formula if str(term) != "1"}

    def variables_of(self, term: frozenset[str]) -> list[str]:
        return [name for e in self._expressions if e.text in term for name in e.variables]

    def screen(self, table: Table, rows: Ints, where: str = "", fill: str = "Fill it in") -> None:
        """Pass `table.drop` those of `rows` on which the formula would be missing or not finite."""
        table.drop_missing(self.variables, rows, where, fill)
        for expression in self._expressions:
            for part in expression.row_wise_parts:
                rows = rows[table.kept[rows]]
                frame = _frame(table, [expression], rows, labels=False)
                try:
                    values = np.asarray(evaluate(part, frame))
                except Exception:  # evaluating the whole formula will explain it
                    continue
                if values.dtype.kind == "f" and values.shape == rows.shape:
                    name = expression.text if part is expression.tree else ast.unparse(part)
                    problem = f"{name!r} is not finite{where}"
                    table.drop(rows[~np.isfinite(values)], problem, NOT_FINITE)

    def design(
        self, table: Table, rows: Ints, where: str = "", like: Design | None = None
    ) -> Design:
        """Evaluate a right-hand side on screened rows, with the levels and centres of `like`."""
        matrix = self._evaluate(table, rows, where, labels=True, coding=like and like.coding)
        spec = matrix.model_spec
        term_of = {i: _term_key(term) for term, found in spec.term_indices.items() for i in found}
        design = Design(
            np.asarray(matrix, dtype=float)[:, 1:],
            list(spec.column_names[1:]),
            [term_of[i] for i in range(1, matrix.shape[1])],
            spec,
        )
        for key, term in self.terms.items():
            if key not in design.terms:
                raise DataError(f"{term!r} has one level{where}, so it is collinear. Remove it.")
        return design

    def response(self, table: Table, rows: Ints, where: str = "") -> Floats:
        """Evaluate a left-hand side on screened rows."""
        matrix = self._evaluate(table, rows, where, labels=False)
        if matrix.model_spec.factor_contrasts or matrix.shape[1] != 1:
            raise DataError(
                f"{str(self)!r} must be one column of numbers or truth values. Recode text or "
                'categories first, as with data[name] == "yes".'
            )
        return np.asarray(matrix, dtype=float)[:, 0]

    def __str__(self) -> str:
        return " + ".join(map(str, self.formula))

    @cached_property
    def _expressions(self) -> list[Expression]:
        return [Expression(factor) for term in self.formula for factor in term.factors]

    def _evaluate(
        self, table: Table, rows: Ints, where: str, labels: bool, coding: Any = None
    ) -> Any:
        frame = _frame(table, self._expressions, rows, labels)
        if coding is not None:
            for expression in self._expressions:
                expression.check_for_new_rows()
            refuse_new_levels(table, rows, frame, coding)
            frame = as_fitted(frame, coding)
        elif labels:
            for name in frame.columns.difference(table.keys):
                check_spelling(name, frame[name])
        try:
            with np.errstate(all="ignore"):
                matrix = (self.formula if coding is None else coding).get_model_matrix(
                    frame, context={}, output="numpy", na_action="ignore"
                )
            values = np.asarray(matrix, dtype=float)
        except Exception as error:  # the formula is the user's code, and may raise anything
            raise DataError(f"Could not evaluate {str(self)!r}: {error}") from error
        for name, column in zip(matrix.model_spec.column_names, values.T, strict=True):
            problem = f"{name!r} is not finite{where}"
            table.reject(rows[~np.isfinite(column)], problem, f"{NOT_FINITE}.")
        return matrix


def read_numbers(table: Table, name: str, fill: str = "Fill it in") -> Floats:
    """A column, whatever its name, for every row. Rows that lack it are dropped, or refused."""
    column = Terms(SimpleFormula([Term([Factor(name, eval_method="lookup")])]))
    column.screen(table, table.rows, fill=fill)
    values = np.zeros(len(table.kept))
    values[table.rows] = column.response(table, table.rows)
    return values


class Equation(NamedTuple):
    response: Terms
    terms: Terms


def parse_equation(text: str, argument: str) -> Equation:
    formula = _parse(text, argument)
    sides: list[Any] = [getattr(formula, side, None) for side in ("lhs", "rhs")]
    if not all(isinstance(side, SimpleFormula) for side in sides) or len(sides[0]) != 1:
        raise ValueError(f'{argument} must look like "response ~ terms", not {text!r}')
    if any(_term_key(sides[0][0]) <= _term_key(term) for term in sides[1]):
        raise ValueError(f"{text!r} has its response on both sides.")
    return Equation(Terms(sides[0]), _with_intercept(sides[1], text))


def _parse(text: str, argument: str) -> Any:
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


def _with_intercept(formula: SimpleFormula, text: str) -> Terms:
    if not any(str(term) == "1" for term in formula):
        raise ValueError(f"{text!r} removes the intercept, which this model always has.")
    for term in formula:
        if str(term) != "1" and any(f.eval_method.value == "literal" for f in term.factors):
            raise ValueError(f"{str(term)!r} multiplies by a number. Write that inside I().")
    return Terms(formula)


def _term_key(term: Any) -> frozenset[str]:
    return frozenset(factor.expr for factor in term.factors)


def _frame(table: Table, expressions: list[Expression], rows: Ints, labels: bool) -> pd.DataFrame:
    """The expressions' columns, in types whose arithmetic is safe. `labels`: may C() be offered?"""
    names = dict.fromkeys(name for expression in expressions for name in expression.variables)
    columns = {name: widen(table.take(name, rows)) for name in names}
    frame = pd.DataFrame(columns, index=pd.RangeIndex(len(rows)), copy=False)
    for expression in expressions:
        for name in expression.numeric_variables:
            _refuse_false_labels(table, name, frame[name], rows, labels)
        for name, constant, ordered in expression.comparisons:
            check_comparison(name, frame[name], constant, ordered)
        if expression.adds_truth_values(frame):
            raise DataError(f"{expression.text!r} adds truth values, which means 'or'. Use 1 * x.")
    return frame


def widen(column: pd.Series) -> pd.Series:
    """Narrow and unsigned numbers would wrap or round inside I(age**2) or I(a - b)."""
    kind = column.dtype.kind
    if isinstance(column.dtype, pd.StringDtype):
        return column.astype(object)
    if kind in "iu":
        return column.astype(np.int64 if column.empty or column.max() < 2**63 else float)
    numbers = ("integer", "mixed-integer-float", "decimal")
    if kind == "f" or (column.dtype == object and pd.api.types.infer_dtype(column) in numbers):
        return column if column.dtype == np.float64 else column.astype(float)
    return column


def _refuse_false_labels(
    table: Table, name: str, column: pd.Series, rows: Ints, labels: bool
) -> None:
    """Numbers held as text, and dates, must not pass for categories."""
    if column.dtype.kind in "biuf":
        return
    otherwise = f", or write C({name}) if they are labels." if labels else "."
    codes, values = pd.factorize(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        # Declared labels stand, but for amounts: readers of files make categories unasked.
        values = pd.Index(np.asarray(values))
        if all(not isinstance(value, str) or value.isalnum() for value in values):
            return
    elif pd.api.types.infer_dtype(column).startswith(TIMES) or (
        len(values) and all(DATE.fullmatch(str(value)) for value in values)
    ):
        raise DataError(
            f"{name!r} holds dates or durations. Turn them into numbers, such as weeks since the "
            f"start{otherwise}"
        )
    distinct = look_like_numbers(values)
    number = distinct[codes]
    if 2 * number.sum() > len(number) or distinct.sum() > max(10, 0.8 * len(distinct)):
        if not number.all():
            problem = (
                f"{name!r} is mostly numbers, but has text such as {column[~number].iloc[0]!r}"
            )
            table.reject(rows[~number], problem, f"Correct those, or make them null{otherwise}")
        example, advice = how_to_convert(values)
        raise DataError(f"{name!r} holds numbers as text, such as {example!r}. {advice}{otherwise}")

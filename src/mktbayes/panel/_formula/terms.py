"""A parsed formula, and the design matrix that it makes of a table.

A formula is a sum of terms, and a term is a product of factors, as in formulaic. Throughout,
`where` is a phrase that messages add to say which rows are meant, such as " for a new unit", and
`fill` is their advice for a missing value.
"""

import ast
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from mktbayes._utils.errors import DataError
from mktbayes._utils.types import Floats, Ints
from mktbayes.panel._formula.expressions import Expression, evaluate
from mktbayes.panel._formula.inputs import input_frame
from mktbayes.panel._formula.new_rows import as_fitted, labels_and_levels, refuse_new_levels
from mktbayes.panel._formula.parsing import (
    parse_both_sides,
    parse_right_side,
    require_intercept,
    term_key,
)
from mktbayes.panel._table import Table
from mktbayes.panel._text import (
    check_spelling,
)

INTERCEPT = "Intercept"
NOT_FINITE_REMEDY = "Correct its inputs (a log needs a positive amount, not zero)"


class Design(NamedTuple):
    """A design matrix without its intercept, and what is needed to code new rows alike."""

    values: Floats  # row x column
    names: list[str]
    terms: list[frozenset[str]]  # the factors of the term that each column belongs to
    coding: Any = None  # formulaic's ModelSpec, which holds the fitted levels and centres

    def without_rows(self) -> "Design":
        """The names and the coding alone, to keep without the memory that the values take."""
        return self._replace(values=self.values[:0].copy())

    def check_names(self) -> None:
        """Refuse a column that has the intercept's name."""
        if INTERCEPT in self.names:
            raise DataError(
                f"{INTERCEPT!r} is the constant's name in the results. Rename the column."
            )

    def columns_for(self, frame: pd.DataFrame, columns: list[int]) -> Floats:
        """Evaluate the numbered `columns` on new rows. `frame` needs only their variables."""
        wanted = {self.terms[j] for j in columns}
        coding = self.coding.subset([t for t in self.coding.terms if term_key(t) in wanted])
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
    """One side of a formula. Building it checks the Python in each factor."""

    formula: SimpleFormula

    def __post_init__(self) -> None:
        for expression in self._expressions:
            expression.check()

    @classmethod
    def parse(cls, text: str, argument: str) -> "Terms":
        """Parse a right-hand side, which must keep its intercept."""
        return cls(require_intercept(parse_right_side(text, argument), text))

    def without_intercept(self) -> "Terms":
        """Drop the intercept, so that a right-hand side of one term can go to `response`."""
        return Terms(SimpleFormula([term for term in self.formula if str(term) != "1"]))

    def joined(self, other: "Terms") -> "Terms":
        """These terms, and those of `other` that they lack."""
        terms = {term_key(term): term for term in [*other.formula, *self.formula]}
        order = dict.fromkeys(term_key(term) for term in [*self.formula, *other.formula])
        return Terms(SimpleFormula([terms[key] for key in order]))

    @property
    def variables(self) -> list[str]:
        """The table's columns that the formula reads, in order of first use."""
        return list(dict.fromkeys(name for e in self._expressions for name in e.variables))

    @property
    def label_variables(self) -> list[str]:
        """The variables that are used as categories or are compared."""
        return [name for e in self._expressions for name in e.label_variables]

    @property
    def terms(self) -> dict[frozenset[str], str]:
        """The text of each term but the intercept, keyed by its set of factors."""
        return {term_key(term): str(term) for term in self.formula if str(term) != "1"}

    def variables_of(self, term: frozenset[str]) -> list[str]:
        """The columns that one term reads."""
        return [name for e in self._expressions if e.text in term for name in e.variables]

    def screen(self, table: Table, rows: Ints, where: str = "", fill: str = "Fill it in") -> None:
        """Drop or refuse those of `rows` on which the formula would be missing or not finite."""
        table.drop_missing(self.variables, rows, where, fill)
        for expression in self._expressions:
            for part in expression.row_wise_parts:
                rows = rows[table.kept[rows]]
                frame = input_frame(table, [expression], rows, categories_allowed=False)
                try:
                    values = np.asarray(evaluate(part, frame))
                except Exception:  # `_evaluate` will fail too, and report it
                    continue
                if values.dtype.kind == "f" and values.shape == rows.shape:
                    name = expression.text if part is expression.tree else ast.unparse(part)
                    problem = f"{name!r} is not finite{where}"
                    table.drop(rows[~np.isfinite(values)], problem, NOT_FINITE_REMEDY)

    def design(
        self, table: Table, rows: Ints, where: str = "", like: Design | None = None
    ) -> Design:
        """Evaluate a right-hand side on screened rows.

        For new rows, `like` is the fitted design, whose levels and centres are then used.
        """
        matrix = self._evaluate(
            table, rows, where, categories_allowed=True, coding=like and like.coding
        )
        spec = matrix.model_spec
        term_of = {i: term_key(term) for term, found in spec.term_indices.items() for i in found}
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
        matrix = self._evaluate(table, rows, where, categories_allowed=False)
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
        self, table: Table, rows: Ints, where: str, categories_allowed: bool, coding: Any = None
    ) -> Any:
        """formulaic's model matrix, intercept included, checked to be finite."""
        frame = input_frame(table, self._expressions, rows, categories_allowed)
        if coding is not None:
            for expression in self._expressions:
                expression.check_for_new_rows()
            refuse_new_levels(table, rows, frame, coding)
            frame = as_fitted(frame, coding)
        elif categories_allowed:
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
            table.reject(rows[~np.isfinite(column)], problem, f"{NOT_FINITE_REMEDY}.")
        return matrix


def read_numbers(table: Table, name: str, fill: str = "Fill it in") -> Floats:
    """A numeric column, whose name need not be legal in a formula, for all rows of the table.

    Rows that lack a finite value are dropped or refused. Dropped rows hold zero.
    """
    column = Terms(SimpleFormula([Term([Factor(name, eval_method="lookup")])]))
    column.screen(table, table.rows, fill=fill)
    values = np.zeros(len(table.kept))
    values[table.rows] = column.response(table, table.rows)
    return values


class Equation(NamedTuple):
    """The two sides of "response ~ terms"."""

    response: Terms
    terms: Terms


def parse_equation(text: str, argument: str) -> Equation:
    """Parse and check "response ~ terms". `argument` is its keyword, for messages."""
    response, terms = parse_both_sides(text, argument)
    return Equation(Terms(response), Terms(require_intercept(terms, text)))

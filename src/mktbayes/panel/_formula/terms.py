"""A parsed formula, and the design matrix that it makes of a table.

A formula is a sum of terms, and a term is a product of factors, as in formulaic. Throughout,
`where` is a phrase that messages add to say which rows are meant, such as " for a new unit", and
`fill` is their advice for a missing value.
"""

import ast
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor, Term

from mktbayes._utils.errors import DataError
from mktbayes._utils.types import Floats, Ints
from mktbayes.panel._formula.coding import Coding, Matrix, evaluate_factors, learn_coding
from mktbayes.panel._formula.evaluation import State, evaluate
from mktbayes.panel._formula.expressions import Expression
from mktbayes.panel._formula.inputs import input_frame
from mktbayes.panel._formula.parsing import parse_both_sides, parse_right_side, term_key
from mktbayes.panel._formula.row_dependence import is_plainly_elementwise
from mktbayes.panel._formula.size import check_size
from mktbayes.panel._formula.slips import Slip, check_python_operators, report_slips
from mktbayes.panel._stored import from_version_1
from mktbayes.panel._table import Table
from mktbayes.panel._text import check_spelling

INTERCEPT = "Intercept"
NOT_FINITE_REMEDY = "Correct its inputs (a log needs a positive amount, not zero)"


class Design(NamedTuple):
    """A design matrix without its intercept, and what is needed to code new rows alike."""

    values: Floats  # row x column
    names: list[str]
    terms: list[frozenset[str]]  # the factors of the term that each column belongs to
    coding: Coding | None = None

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
        assert self.coding is not None
        coding = self.coding.only({self.terms[j] for j in columns})
        remedy = "Use a term that can go beyond the data, such as a line or np.minimum(x, 8)."
        try:
            values = coding.values(frame)
        except DataError as error:
            raise DataError(f"{error} {remedy}") from error
        for text, new, _ in coding.new_levels(values):
            for label in new.dropna():
                raise DataError(
                    f"{text!r} reached {label}, a level that the fit did not see. {remedy}"
                )
        matrix = coding.matrix(values, len(frame)).values
        return matrix[:, [coding.spec.column_names.index(self.names[j]) for j in columns]]


@dataclass(frozen=True)
class Terms:
    """One side of a formula. Building it checks the Python in each factor."""

    formula: SimpleFormula
    slips: tuple[Slip, ...] = ()

    def __post_init__(self) -> None:
        for expression in self._expressions:
            expression.check()

    @classmethod
    def parse(cls, text: str, argument: str) -> "Terms":
        """Parse a right-hand side, which must keep its intercept."""
        return cls(*parse_right_side(text, argument))

    def without_intercept(self) -> "Terms":
        """Drop the intercept, so that a right-hand side of one term can go to `response`."""
        return Terms(SimpleFormula([term for term in self.formula if str(term) != "1"]), self.slips)

    def joined(self, other: "Terms") -> "Terms":
        """These terms, and those of `other` that they lack."""
        terms = {term_key(term): term for term in [*other.formula, *self.formula]}
        order = dict.fromkeys(term_key(term) for term in [*self.formula, *other.formula])
        return Terms(SimpleFormula([terms[key] for key in order]), self.slips + other.slips)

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
        needed = [
            name
            for expression in self._expressions
            for name in expression.variables
            if name not in expression.null_tested or from_version_1()
        ]
        table.drop_missing(dict.fromkeys(needed), rows, where, fill)
        for expression in self._expressions:
            for part in expression.row_wise_parts:
                rows = rows[table.kept[rows]]
                frame = input_frame(table, [expression], rows, categories_allowed=False)
                try:
                    values = np.asarray(evaluate(part, frame))
                except Exception:  # `design` will fail too, and report it
                    continue
                if values.dtype.kind != "f" or values.shape != rows.shape:
                    continue
                bad = ~np.isfinite(values)
                # If all are, the likes of x / x.std() on one row is to blame, as `design` will say.
                if bad.any() and (not bad.all() or is_plainly_elementwise(part)):
                    check_python_operators(expression, frame)
                    name = expression.text if part is expression.tree else ast.unparse(part)
                    problem = f"{name!r} is not finite{where}"
                    table.drop(rows[bad], problem, NOT_FINITE_REMEDY)

    def design(
        self, table: Table, rows: Ints, where: str = "", like: Design | None = None
    ) -> Design:
        """Evaluate a right-hand side on screened rows.

        For new rows, `like` is the fitted design, whose levels and centres are then used.
        """
        frame = input_frame(table, self._expressions, rows, categories_allowed=True)
        if like is None or like.coding is None:
            for name in sorted(set(frame.columns) - set(table.keys)):
                if table.columns[name].dtype.kind not in "biuf":
                    check_spelling(name, frame[name])
            matrix, coding = self._learn(frame)
        else:
            matrix, coding = _code_new_rows(like.coding, table, rows, frame), like.coding
        _check_finite(matrix, table, rows, where)
        spec = matrix.spec
        term_of = {i: term_key(term) for term, found in spec.term_indices.items() for i in found}
        design = Design(
            matrix.values[:, 1:],
            list(spec.column_names[1:]),
            [term_of[i] for i in range(1, matrix.values.shape[1])],
            coding,
        )
        for key, term in self.terms.items():
            if key not in design.terms:
                raise DataError(f"{term!r} has one level{where}, so it is collinear. Remove it.")
        return design

    def response(self, table: Table, rows: Ints, where: str = "") -> Floats:
        """Evaluate a left-hand side on screened rows."""
        matrix, _ = self._learn(input_frame(table, self._expressions, rows, False))
        _check_finite(matrix, table, rows, where)
        if matrix.spec.factor_contrasts or matrix.values.shape[1] != 1:
            raise DataError(
                f"{str(self)!r} must be one column of numbers or truth values. Recode text or "
                'categories first, as with data[name] == "yes".'
            )
        return matrix.values[:, 0]

    def __str__(self) -> str:
        return " + ".join(map(str, self.formula))

    @cached_property
    def _expressions(self) -> list[Expression]:
        factors = {f.expr: f for term in self.formula for f in term.factors}
        return [Expression(f) for f in factors.values() if f.eval_method.value != "literal"]

    def _learn(self, frame: pd.DataFrame) -> tuple[Matrix, Coding]:
        """The model matrix of rows that are to be fitted, and their coding."""
        expressions, state = {e.text: e for e in self._expressions}, State()
        # These come first, since they explain what would otherwise fail to evaluate.
        report_slips(tuple(slip for slip in self.slips if not slip.amounts), frame, {})
        for expression in self._expressions:
            check_python_operators(expression, frame)
        values = evaluate_factors(expressions, frame, state)
        for text, expression in expressions.items():
            if expression.is_column and values[text].dtype == object:
                values[text] = values[text].astype("category")  # so that it is hashed only once
        report_slips(tuple(slip for slip in self.slips if slip.amounts), frame, values)
        check_size([term & set(values) for term in self.terms], values, len(frame))
        return learn_coding(self.formula, expressions, frame, state, values)


def _code_new_rows(coding: Coding, table: Table, rows: Ints, frame: pd.DataFrame) -> Matrix:
    values = coding.values(frame)
    for text, new, levels in coding.new_levels(values):
        table.reject(
            rows[new.index],
            f"{text!r} has a level that the fit did not see, {new.iloc[0]!r},",
            f"The fit has {', '.join(map(repr, levels[:6]))}{', ...' * (len(levels) > 6)}. "
            "Match their type and spelling, or leave those rows out.",
        )
    return coding.matrix(values, len(rows))


def _check_finite(matrix: Matrix, table: Table, rows: Ints, where: str) -> None:
    if np.isfinite(matrix.values).all():
        return
    for name, column in zip(matrix.spec.column_names, matrix.values.T, strict=True):
        problem = f"{name!r} is not finite{where}"
        table.reject(rows[~np.isfinite(column)], problem, f"{NOT_FINITE_REMEDY}.")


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
    return Equation(Terms(*response), Terms(*terms))

"""What a formula learns from the fitted rows, and coding new rows in the same way."""

import ast
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor, Term

from mktbayes._utils.errors import DataError, DataWarning, warn
from mktbayes._utils.types import Floats
from mktbayes.panel._formula.evaluation import State, as_matrix, evaluate, unwrapped
from mktbayes.panel._formula.expressions import Expression, called_name, column_of
from mktbayes.panel._formula.parsing import term_key
from mktbayes.panel._formula.products import ProductSpec, are_plain_numbers
from mktbayes.panel._formula.row_dependence import (
    alike,
    depends_on_order,
    is_plainly_elementwise,
    part_that_reads_other_rows,
)
from mktbayes.panel._spellings import spelling_advice

Values = dict[str, Any]  # by the text of each factor


class Matrix(NamedTuple):
    values: Floats  # row x column, intercept included. Always by column, so sums round alike
    spec: Any


class Dependence(NamedTuple):
    """A factor that reads other rows. It is right on the fitted rows, so those are remembered."""

    part: ast.expr
    inputs: Any  # a hash of each row's, sorted
    values: Any  # in that order


@dataclass(frozen=True)
class Coding:
    """The levels, centres and knots of a fitted formula."""

    spec: Any  # a ProductSpec or formulaic's ModelSpec, to which a factor is a name to look up
    expressions: dict[str, Expression]
    state: State
    categories: dict[str, pd.CategoricalDtype]  # of the columns that were categoricals
    dependences: dict[str, Dependence]

    @property
    def categorical_variables(self) -> list[str]:
        """The columns that are read by factors with levels."""
        return [name for text in self._levels for name in self.expressions[text].variables]

    def only(self, terms: set[frozenset[str]]) -> "Coding":
        spec = self.spec.subset([term for term in self.spec.terms if term_key(term) in terms])
        used = {text: e for text, e in self.expressions.items() if any(text in t for t in terms)}
        return Coding(spec, used, self.state, self.categories, self.dependences)

    def values(self, frame: pd.DataFrame) -> Values:
        """Each factor on new rows. One whose values would depend on which rows came is refused."""
        frame = self._as_fitted(frame)
        values = evaluate_factors(self.expressions, frame, self.state)
        for text, expression in self.expressions.items():
            if is_plainly_elementwise(expression.tree):
                continue
            inputs = frame[expression.variables]
            if fitted := self.dependences.get(text):
                found = _remember(fitted.part, inputs, values[text])
                if np.array_equal(found.inputs, fitted.inputs) and alike(
                    found.values, fitted.values
                ):
                    continue
            part = (
                fitted.part if fitted else _dependent_part(expression, inputs, self.state, values)
            )
            if part is not None:
                name = f"{called_name(part)}()" if called_name(part) else ast.unparse(part)
                raise DataError(
                    f"{name} in {text!r} depends on the other rows, and so would change with the "
                    "rows that are given. Fit with center() or scale(), which keep their values, "
                    "with a number in its place, or with a column that you make first."
                )
        return values

    def new_levels(self, values: Values) -> Iterator[tuple[str, pd.Series, pd.Index]]:
        """For each factor that has any: its text, its unseen labels by row, and its levels."""
        for text, levels in self._levels.items():
            codes, labels = pd.factorize(pd.Series(unwrapped(values[text])), use_na_sentinel=False)
            labels = pd.Index(np.asarray(labels, object), dtype=object)
            if (new := np.flatnonzero(~labels.isin(levels)[codes])).size:
                yield text, pd.Series(labels[codes[new]], new), levels

    def matrix(self, values: Values, n_rows: int) -> Matrix:
        """Columns for new rows, whose `values` have no new levels."""
        for text in self._levels:
            if self.expressions[text].is_column:
                labels = np.asarray(values[text])
                values = values | {text: pd.Series(pd.Categorical(labels, self._levels[text]))}
        return _multiply_out(self.spec, values, n_rows)

    @property
    def _levels(self) -> dict[str, pd.Index]:
        contrasts = self.spec.factor_contrasts.items()
        return {f.expr: pd.Index(list(c.levels), dtype=object) for f, c in contrasts}

    def _as_fitted(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Give each column the role that it had in the fit. 1 and True are the same level."""
        frame, levels = frame.copy(deep=False), self._levels
        for name, fitted in self.categories.items():
            if name in frame and frame[name].dtype == "category":
                unseen = frame[name].cat.categories.difference(fitted.categories, sort=False)
                frame[name] = frame[name].cat.set_categories(
                    fitted.categories.append(unseen), ordered=fitted.ordered
                )
        for text, expression in self.expressions.items():
            if (name := column_of(expression.labels) or "") not in frame:
                continue
            if text not in levels:
                if not isinstance(frame[name].dtype, np.dtype):
                    frame[name] = np.asarray(frame[name])
                if frame[name].dtype.kind not in "biuf":
                    raise DataError(f"{name!r} held numbers in the fit, but holds labels here.")
            elif (was_bool := levels[text].inferred_type == "boolean") != (
                frame[name].dtype == bool
            ) and frame[name].isin([0, 1]).all():
                frame[name] = np.asarray(frame[name]).astype(bool if was_bool else int)
        return frame


def evaluate_factors(
    expressions: Mapping[str, Expression], frame: pd.DataFrame, state: State
) -> Values:
    values = {}
    for text, expression in expressions.items():
        try:
            values[text] = evaluate(expression.tree, frame, state)
        except Exception as error:  # the formula is the user's code, and may raise anything
            advice = spelling_advice(text)
            raise DataError(f"Could not evaluate {text!r}: {error}{advice}") from error
    return values


def learn_coding(
    formula: SimpleFormula,
    expressions: dict[str, Expression],
    frame: pd.DataFrame,
    state: State,
    values: Values,
) -> tuple[Matrix, Coding]:
    """The model matrix of the fitted rows, and their coding."""
    names = {text: Factor(text, eval_method="lookup") for text in values}
    by_name = SimpleFormula([Term([names.get(f.expr, f) for f in t.factors]) for t in formula])
    plain = are_plain_numbers(by_name, values, len(frame))
    matrix = _multiply_out(ProductSpec(by_name) if plain else by_name, values, len(frame))
    dependences = {}
    for text, expression in expressions.items():
        if is_plainly_elementwise(expression.tree):
            continue
        inputs = frame[expression.variables]
        if (part := _dependent_part(expression, inputs, state, values)) is None:
            continue
        dependences[text] = _remember(part, inputs, values[text])
        if depends_on_order(expression.tree, inputs, state, values[text]):
            warn(
                f"{text!r} depends on the order of the rows, and does not know the panel's keys. "
                "Make the column first, within each unit if that is what you mean.",
                DataWarning,
            )
    categories = {n: t for n, t in frame.dtypes.items() if isinstance(t, pd.CategoricalDtype)}
    return matrix, Coding(matrix.spec, expressions, state, categories, dependences)  # type: ignore[arg-type]


def _dependent_part(
    expression: Expression, inputs: pd.DataFrame, state: State, values: Values
) -> ast.expr | None:
    return part_that_reads_other_rows(expression.tree, inputs, state, values[expression.text])


def _remember(part: ast.expr, inputs: pd.DataFrame, values: Any) -> Dependence:
    hashes = pd.util.hash_pandas_object(inputs, index=False).to_numpy()
    order = np.argsort(hashes, kind="stable")
    matrix = as_matrix(values)
    return Dependence(part, hashes[order], matrix[order] if len(matrix) == len(order) else matrix)


def _multiply_out(spec: Any, values: Values, n_rows: int) -> Matrix:
    try:
        with np.errstate(all="ignore"):
            if isinstance(spec, ProductSpec):
                return Matrix(spec.matrix(values, n_rows), spec)
            no_columns = pd.DataFrame(index=pd.RangeIndex(n_rows))
            matrix = spec.get_model_matrix(
                no_columns, context=values, output="numpy", na_action="ignore"
            )
        return Matrix(np.asfortranarray(matrix, dtype=float), matrix.model_spec)
    except Exception as error:  # the values are the user's, and may be anything
        raise DataError(f"Could not evaluate {' + '.join(values)!r}: {error}") from error

"""The model matrix of a formula whose factors are all plain numbers.

formulaic gives the same, but takes milliseconds for each term, and copies a long table row by row.
`ProductSpec` stands in for its ModelSpec, with as much of that as is used.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from mktbayes._utils.types import Floats


class ProductSpec:
    """A column for each term: the product of its factors."""

    def __init__(self, terms: Iterable[Term]) -> None:
        self.terms = list(terms)
        self.column_names = tuple(
            "Intercept" if _is_constant(term) else ":".join(f.expr for f in term.factors)
            for term in self.terms
        )
        self.term_indices = {term: [j] for j, term in enumerate(self.terms)}
        self.factor_contrasts: dict[Any, Any] = {}

    def subset(self, terms: Iterable[Term]) -> "ProductSpec":
        return ProductSpec(terms)

    def matrix(self, values: Mapping[str, Any], n_rows: int) -> Floats:
        columns = np.empty((len(self.terms), n_rows))
        for column, term in zip(columns, self.terms, strict=True):
            first, *others = [1] if _is_constant(term) else [values[f.expr] for f in term.factors]
            column[:] = np.asarray(first)
            for factor in others:
                column *= np.asarray(factor)
        return columns.T


def are_plain_numbers(terms: Iterable[Term], values: Mapping[str, Any], n_rows: int) -> bool:
    """Whether every factor is the constant, or a column of numbers."""
    factors = [values.get(f.expr) for term in terms if not _is_constant(term) for f in term.factors]
    return all(
        type(x) in (pd.Series, np.ndarray)
        and x.dtype in (np.float64, np.int64)  # type: ignore[union-attr]
        and x.shape == (n_rows,)  # type: ignore[union-attr]
        for x in factors
    )


def _is_constant(term: Term) -> bool:
    return [(f.expr, f.eval_method.value) for f in term.factors] == [("1", "literal")]

"""The quick ways of reading a table give what the general ones do."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mktbayes._utils.arrays import lexical_order, number_close_integers
from mktbayes.panel import Table, Terms
from mktbayes.panel._formula.products import ProductSpec

INTEGERS = st.one_of(st.integers(-3, 3), st.integers(-(2**63), 2**63 - 1))


@pytest.mark.parametrize("formula", ["1", "a * b * n", "b:a + log(b) + I(n**2)", "`x y`:a + n"])
@pytest.mark.parametrize("rows", [np.arange(6), np.arange(1, 5), np.array([0, 2, 1, 3])])
def test_products_of_numbers_are_formulaics_columns(formula, rows):
    data = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (6, 3)), columns=["a", "b", "x y"])
    data["n"] = np.arange(6)
    design = Terms.parse(formula, "formula").design(Table(data, [], list(data), "raise"), rows)
    expected = formulaic.model_matrix(formula, data.iloc[rows]).iloc[:, 1:]
    assert isinstance(design.coding.spec, ProductSpec)
    assert design.names == [name.replace("`", "") for name in expected]
    np.testing.assert_array_equal(design.values, expected)
    assert not np.shares_memory(design.values, data["a"].to_numpy())


@given(st.lists(st.tuples(INTEGERS, st.booleans(), st.integers(-2, 2)), min_size=1, max_size=12))
def test_packed_keys_sort_and_number_as_numpy_does(rows):
    keys = [np.array(column) for column in zip(*rows, strict=True)]
    np.testing.assert_array_equal(lexical_order(keys), np.lexsort(keys[::-1]))
    if numbered := number_close_integers(keys[0]):
        distinct, ranks = np.unique(keys[0], return_inverse=True)
        assert [part.tolist() for part in numbered] == [ranks.tolist(), distinct.tolist()]

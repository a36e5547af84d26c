"""The compiled summaries of a row's draws, against sorting them."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

from mktbayes import _core
from mktbayes.tobit._postestimation.batches import GroupOfRows, in_whole_lanes
from mktbayes.tobit._postestimation.coefficient_draws import TermValues


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    seed=st.integers(0, 2**32),
    count=st.sampled_from([1, 2, 7, 8, 33, 250, 1000, 3001]),
    prob=st.sampled_from([0.01, 0.5, 0.9, 0.95, 0.9999]),
    kind=st.sampled_from(["plain", "tied", "sorted", "constant", "saturated"]),
)
def test_means_and_intervals_are_those_of_the_draws(each_build, seed, count, prob, kind):
    rng = np.random.default_rng(seed)
    coef = rng.normal(size=(2, 7, count))  # two stores' intercepts, two slopes; and with one slope
    coef = {
        "tied": np.sign(coef),
        "sorted": np.sort(coef),
        "constant": coef[..., :1] + 0 * coef,
        "saturated": coef + np.array([8, 8, 0, 0, 0, 0, 0])[:, None],
    }.get(kind, coef)
    unit, store = np.repeat([0, 1], [8, 3]), rng.integers(2, size=11)
    terms = TermValues(rng.normal(size=(11, 2)), rng.normal(size=(11, 1)))
    factor, cov = np.full((2, count), [[1], [0.5]]), np.full((2, count), [[0.3], [-0.2]])
    rows = GroupOfRows(
        slice(11), unit, store, terms, count, *map(in_whole_lanes, (coef, factor, cov)), True, 1.0
    )
    found = np.empty((11, 3, 3))
    _core.tobit_expectations.summarise_rows(rows, (1 - prob) / 2 * (count - 1), found)

    utility = np.einsum("rt,rtd->rd", terms.selection, coef[unit, 2:4])
    utility = coef[unit, store] + factor[store] * utility
    outcome = coef[unit, 4 + store] + terms.outcome * coef[unit, 6]
    visit, gross = ndtr(utility), np.exp(outcome) * ndtr(utility + cov[store])
    draws = np.stack([visit, gross / visit - 1, gross - visit], axis=1)
    ends = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=-1)
    np.testing.assert_allclose(np.moveaxis(found[..., 1:], -1, 0), ends, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(found[:, ::2, 0], draws[:, ::2].mean(axis=-1), rtol=1e-9, atol=1e-12)
    sums = in_whole_lanes(np.zeros((2, count)))
    _core.tobit_expectations.add_revenues(rows, np.arange(11.0), False, sums)
    expected = (store == [[0], [1]]) * np.arange(11) @ gross
    assert sums[:, :count] == pytest.approx(expected, rel=1e-9)

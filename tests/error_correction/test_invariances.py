"""What must not change the draws: row order, table types, cores, restarts, units of measure."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mktbayes as mb
from support.fitting import (
    assert_a_restart_changes_nothing,
    assert_same_draws,
    bind,
    error_correction,
    quick,
)

pytestmark = pytest.mark.filterwarnings("ignore:Gaps cost")
FULL = {"own": "depth", "cross": "gap(depth)", "controls": "feature", "exog": "I(week % 4)"}


@settings(max_examples=10)
@given(seed=st.integers(0, 1000))
def test_the_order_of_the_rows_changes_nothing(scanner, seed):
    ragged = scanner.sample(frac=0.97, random_state=seed)
    one, other = (quick(error_correction(**FULL), data) for data in (ragged, ragged.sort_index()))
    assert_same_draws(one, other)


@pytest.mark.parametrize(
    "convert",
    [pl.from_pandas, pa.Table.from_pandas, lambda d: d.set_index(["category", "week"]),
     lambda d: d.convert_dtypes(), lambda d: d.astype({"brand": "category", "feature": bool}),
     lambda d: d.assign(week=pd.Timestamp("2023-11-05") + pd.to_timedelta(7 * d.week, "D"))],
)  # fmt: skip
def test_the_type_of_the_table_or_of_its_times_changes_nothing(scanner, convert):
    data, model = scanner.drop(50), error_correction(**FULL | {"exog": None})
    assert_same_draws(quick(model, data), quick(model, convert(data)))


def test_the_number_of_cores_changes_nothing(each_build):
    data = mb.error_correction.simulate(seed=1, categories=50, weeks=40)[0]
    model = error_correction(**FULL)
    assert bind(model, data).n_streams > 2
    assert_same_draws(*(quick(model, data, chains=1, cores=cores) for cores in (1, 3)))


def test_a_chain_restarted_from_its_arrays_goes_on_as_before(scanner):
    model = error_correction(**FULL)
    assert_a_restart_changes_nothing(model, scanner)


@settings(max_examples=10)
@given(st.lists(st.floats(-8, 8), min_size=5, max_size=5))
def test_units_of_measure_rescale_the_draws(scanner, powers):
    sales, price, feature, depth, trend = 10 ** np.array(powers)
    scanner["trend"] = scanner.week
    scaled = scanner.assign(
        sales=sales * scanner.sales, regular=price * scanner.regular, trend=trend * scanner.week,
        feature=feature * (scanner.feature + 2), depth=depth * scanner.depth,
    )  # fmt: skip
    model = error_correction(**FULL | {"exog": "trend"})
    one, other = (quick(model, data, draws=5, tune=20) for data in (scanner, scaled))
    for ours, theirs in [
        (one.units.long_run, other.units.long_run),
        (one.units.control_immediate, other.units.control_immediate * feature),
        (one.posterior.own_immediate, other.posterior.own_immediate * [1, depth]),
        (one.predict().log_sales, other.predict().log_sales - np.log(sales)),
    ]:
        np.testing.assert_allclose(theirs, ours, atol=1e-6)

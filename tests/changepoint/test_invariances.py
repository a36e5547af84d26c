"""What must not change the draws: row order, table type, cores, restarts, times and units."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import mktbayes as mb
from support.fitting import (
    assert_a_restart_changes_nothing,
    assert_same_draws,
    bind,
    changepoint,
    quick,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore::mktbayes.IdentificationWarning", "ignore:For .* treated units"
)
FULL = {"changepoints": 2, "moderators": "size", "latent_instruments": ["size"]}


@settings(max_examples=10)
@given(seed=st.integers(0, 1000))
def test_the_order_of_the_rows_changes_nothing(firms, seed):
    ragged = firms.sample(frac=0.8, random_state=seed)
    one, other = (quick(changepoint(**FULL), data) for data in (ragged, ragged.sort_index()))
    assert_same_draws(one, other)
    pd.testing.assert_frame_equal(one.predict().sort_index(), other.predict())


@pytest.mark.parametrize(
    "convert",
    [pl.from_pandas, pa.Table.from_pandas, lambda d: d.set_index(["firm", "year"]),
     lambda d: d.convert_dtypes(), lambda d: d.astype({"year": "category"})],
)  # fmt: skip
def test_the_kind_of_table_changes_nothing(firms, convert):
    assert_same_draws(quick(changepoint(), firms), quick(changepoint(), convert(firms)))


def test_the_number_of_cores_changes_nothing():
    data = mb.changepoint.simulate(seed=1, firms=300)[0]
    model = changepoint(**FULL)
    assert bind(model, data).n_streams > 2
    assert_same_draws(*(quick(model, data, chains=1, cores=cores) for cores in (1, 3)))


def test_a_chain_restarted_from_its_arrays_goes_on_as_before(firms):
    model = changepoint(**FULL)
    assert_a_restart_changes_nothing(model, firms)


TIMES = {
    "offset": (lambda t: t + 1990, "1"),
    "floats": (lambda t: t.astype(float), "1"),
    "weeks": (lambda t: pd.Timestamp("2023-11-05") + pd.to_timedelta(7 * t, "D"), "7 days"),
    "years": (lambda t: pd.to_datetime((1990 + t).astype(str)), "12 months"),
    "month ends": (
        lambda t: t.map(lambda n: pd.Timestamp("2023-09-30") + pd.offsets.MonthEnd(n)),
        "1 month",
    ),
    "strings": (lambda t: t.map(lambda n: f"{2000 + n // 4}-{1 + 3 * (n % 4):02}-15"), "3 months"),
    "dates": (lambda t: (pd.Timestamp("2024-02-25") + pd.to_timedelta(t, "D")).dt.date, "1 day"),
    "periods": (lambda t: t.map(lambda n: pd.Period("2023Q1") + n), "period[Q-DEC]"),
    "hours across daylight saving": (
        lambda t: pd.Timestamp("2024-11-02 20:00", tz="America/New_York") + pd.to_timedelta(t, "h"),
        "3600 s",
    ),
    "days across daylight saving": (
        lambda t: (pd.Timestamp("2024-03-25") + pd.to_timedelta(t, "D")).dt.tz_localize("CET"),
        "1 day",
    ),
}


@pytest.mark.parametrize("kind", TIMES)
def test_periods_are_counted_alike_in_any_kind_of_time(firms, kind):
    convert, period = TIMES[kind]
    data = firms[firms.year != 6].reset_index(drop=True)
    data["entered"] = (
        data.year.where(data.x > 0).groupby(data.firm).transform("min").astype(int) - 1
    )
    dated = data.assign(when=convert(data.year), entered=convert(data.entered))
    fit = quick(changepoint(time="when", entry="entered"), dated)
    assert fit.posterior.attrs["period"] == period
    assert_same_draws(fit, quick(changepoint(entry="entered"), data))


def test_a_delay_counts_periods_and_not_rows(firms):
    model = changepoint("y ~ 1", instruments=None, delay=2)
    fit = quick(model, firms[firms.year != 5])
    entry = firms.year.where(firms.x > 0).groupby(firms.firm).transform("min")
    dosed = (firms.year != 5) & (firms.x > 0)
    assert fit.stage_shares[0] == pytest.approx((firms.year < entry + 2)[dosed].mean())


@settings(max_examples=10)
@given(st.lists(st.floats(-8, 8), min_size=5, max_size=5))
def test_units_of_measure_rescale_the_draws(firms, powers):
    firms["cost"] = np.cos(np.arange(len(firms)))
    y, x, cost, size, relation = 10 ** np.array(powers)
    scaled = firms.assign(
        y=y * (firms.y + 3), x=x * firms.x, cost=cost * firms.cost,
        size=size * (firms["size"] - 7), relation=relation * firms.relation,
    )  # fmt: skip
    model = changepoint(moderators="size", latent_instruments=["size"], random="cost")
    one, other = (quick(model, data, draws=5, tune=0) for data in (firms, scaled))
    per_trait = xr.DataArray([1, size], dims="moderator")
    factors = {
        "effect": y / x / per_trait,
        "response_time": 1 / per_trait,
        "rho": 1,
        "first_stage": x / xr.DataArray([1, 1, relation, relation], dims="instrument"),
        "coef_moderation": y / size / xr.DataArray([1, cost], dims="random_term"),
        "latent_gap": size,
    }
    for name, factor in factors.items():
        np.testing.assert_allclose(
            other.posterior[name] / factor, one.posterior[name], rtol=1e-5, atol=1e-7
        )
    np.testing.assert_allclose(other.predict().treated / y - 3, one.predict().treated, atol=1e-6)

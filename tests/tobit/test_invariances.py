"""Changes to the table that must not change the fit: row order, types, labels and units."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import mktbayes as mb
from mktbayes.sampling import Chain, check_settings
from support.fitting import KEYS, assert_same_draws, bind, quick, tobit

MODELS = {
    "tobit": tobit(selection="visit ~ center(price) + feature", moderators="I(household % 3)"),
    "probit": mb.MultivariateProbit("visit ~ price", **KEYS),
    # Terms with few distinct values, so that many rows tie in all but their outcomes.
    "heckman": mb.MultivariateTobit("log(spend) ~ scale(price)", "visit ~ I(week > 6) + C(store)"),
}


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=10)
@given(seed=st.integers(0, 2**32 - 1))
def test_row_order_does_not_change_the_draws(panel, name, seed):
    data = panel.sample(frac=0.9, random_state=0)
    shuffled = data.sample(frac=1, random_state=seed)
    assert_same_draws(*(quick(MODELS[name], d, draws=3, tune=2) for d in (data, shuffled)))


@pytest.mark.parametrize("name", ["tobit", "heckman"])
@pytest.mark.parametrize("filler", [np.nan, -7.0, np.inf])
def test_the_outcome_of_an_unvisited_store_is_never_read(panel, name, filler):
    filled = panel.assign(
        spend=panel.spend.where(panel.visit == 1, filler * (1 + panel.feature**2))
    )
    assert_same_draws(quick(MODELS[name], filled), quick(MODELS[name], panel))


def test_the_outcome_of_an_unvisited_store_may_be_text(panel):
    dashes = panel.assign(spend=panel.spend.astype(object).where(panel.visit == 1, "-"))
    assert_same_draws(quick(tobit(), dashes), quick(tobit(), panel))


def test_outcome_terms_of_an_unvisited_store_are_never_read(panel):
    model = tobit("log(spend) ~ basket")
    complete = quick(model, panel.assign(basket=panel.price))
    assert_same_draws(quick(model, panel.assign(basket=panel.price[panel.visit == 1])), complete)


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        pa.Table.from_pandas,
        lambda data: data.convert_dtypes(),
        lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
        lambda data: data.set_index(["household", "week"]),
        lambda data: data.set_axis([0] * len(data)),
        lambda data: data.assign(visit=data.visit == 1, unused=np.nan),
        lambda data: data.assign(store=pd.Categorical(data.store, [2, 9, 0, 1])),
        lambda data: data.assign(
            week=pd.to_datetime("2020-01-06") + data.week * pd.Timedelta("7D")
        ),
    ],
)
def test_the_tables_type_does_not_change_the_draws(panel, convert):
    assert_same_draws(quick(tobit(), convert(panel)), quick(tobit(), panel))


def dictionary_encoded(data):
    table = pa.Table.from_pandas(data)
    for name in ("size", "store"):
        table = table.drop_columns(name).append_column(name, table[name].dictionary_encode())
    return table


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        dictionary_encoded,
        lambda data: dictionary_encoded(data).to_pandas(types_mapper=pd.ArrowDtype),
        lambda data: data.convert_dtypes(),
        lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
    ],
)
def test_the_type_of_a_column_of_labels_does_not_change_the_draws(panel, convert):
    data = panel.assign(size=np.array(["small", "large", "mid"])[panel.week % 3])
    model = tobit(selection="visit ~ feature + size", random="intercepts")
    assert_same_draws(quick(model, convert(data)), quick(model, data))


def test_a_declared_order_of_levels_sets_the_base(panel):
    levels = ["small", "mid", "large"]
    data = panel.assign(size=pd.Categorical.from_codes(panel.week % 3, levels))
    for table in (data, pl.from_pandas(data).cast({"size": pl.Enum(levels)})):
        fit = quick(tobit(selection="visit ~ size"), table)
        assert list(fit.posterior.selection_term) == ["size[T.mid]", "size[T.large]"]


@pytest.mark.filterwarnings("ignore::mktbayes.DataWarning")
@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
@pytest.mark.parametrize("first", [10**17, 2**63 + 1])
def test_long_ids_stay_apart_beside_a_null(panel, convert, first):
    ids = pd.array([None] + [first + household for household in panel.household[1:]], "UInt64")
    fit = quick(tobit(missing="drop"), convert(panel.assign(household=ids)))
    assert fit.units.unit.to_numpy().tolist() == [first + household for household in range(14)]


@pytest.mark.parametrize(
    "term",
    [
        "price:I(code == '1')",
        "I(1 * (code.astype(float) > 0) * price)",
        "np.sqrt(Sum)",
        "C(week, Sum)",
        "C(Sum, contr.treatment(2))",
        "poly(week, 2)",
        "I(Q('week') * price)",
        "(feature + price)**2",
    ],
)
def test_expressions_find_their_columns(panel, term):
    data = panel.assign(code=panel.store.astype(str), Sum=panel.week % 3)
    fit = quick(tobit(selection=f"visit ~ feature + {term}"), data)
    assert fit.posterior.sizes["selection_term"] > 1


def test_the_table_is_left_as_it_was(panel):
    before = panel.copy()
    quick(tobit(), panel)
    pd.testing.assert_frame_equal(panel, before)


def test_labels_and_column_names_are_the_users(panel):
    data = panel.assign(
        store=panel.store.map({0: "Aldi", 1: "Café Süd", 2: "市場"}),
        household=panel.household.map("h{:02}".format),
    ).rename(columns={"price": "unit price", "feature": "scale"})
    fit = quick(tobit("log(spend) ~ `unit price`", "I(spend > 0) ~ `unit price` + I(scale)"), data)
    np.testing.assert_array_equal(
        fit.posterior.error_corr, quick(tobit(), panel).posterior.error_corr
    )
    assert list(fit.posterior.alternative) == ["Aldi", "Café Süd", "市場"]
    assert list(fit.posterior.selection_term) == ["unit price", "I(scale)"]
    assert fit.posterior.equation[1] == "outcome:Café Süd"
    assert fit.units.unit[3] == "h03"


@pytest.mark.parametrize("dtype", ["int8", "uint64", "Int8"])
def test_integers_do_not_wrap(panel, dtype):
    model = tobit(selection="visit ~ feature + I((week - 6)**3)")
    assert_same_draws(quick(model, panel.astype({"week": dtype})), quick(model, panel))


@pytest.mark.parametrize("identification", ["unit_diagonal", "rescale"])
@pytest.mark.parametrize("factor", [1e-9, 100, 1e12])
def test_units_of_measure_only_rescale_the_answer(panel, identification, factor):
    model = tobit("y ~ price", moderators="trait", identification=identification)
    data = panel.assign(y=np.log1p(panel.spend), trait=np.sin(panel.household))
    plain = quick(model, data)
    other = quick(
        model, data.assign(y=7 * data.y + 50, price=data.price * factor, trait=data.trait / 4 + 9)
    )
    was, now = plain.posterior, other.posterior
    equation = xr.DataArray([7, 7, 7, 1, 1, 1], dims="equation")
    term = xr.DataArray([7 / factor, 1 / factor, 1], dims="random_term")
    for expected, found in [
        (was.error_corr, now.error_corr),
        (was.error_sd * 7, now.error_sd),
        (was.outcome_intercept * 7 + 50, now.outcome_intercept),
        (was.outcome_coef * 7 / factor, now.outcome_coef),
        (was.selection_coef * [1 / factor, 1], now.selection_coef),
        (was.intercept_cov * equation * equation.rename(equation="equation_2"), now.intercept_cov),
        (was.coef_cov * term * term.rename(random_term="random_term_2"), now.coef_cov),
        (was.intercept_moderation * equation * 4, now.intercept_moderation),
        (was.coef_moderation * term * 4, now.coef_moderation),
        (plain.units.outcome_intercept * 7 + 50, other.units.outcome_intercept),
        (plain.unit_sds.outcome_coef * 7 / factor, other.unit_sds.outcome_coef),
    ]:
        np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.long
def test_the_zero_of_a_common_term_only_moves_the_intercepts(panel):
    model = tobit(random="intercepts", priors=mb.tobit.Priors(intercept_sd=0.3))
    near, far = (
        quick(model, panel.assign(price=panel.price + shift), draws=8000, tune=500).summary()
        for shift in (0, 2000)
    )
    rows = ~near.index.str.contains("_intercept")
    z = (near["mean"] - far["mean"]) / np.hypot(near.mcse, far.mcse)
    assert z[rows].abs().max() < 4


def test_sharing_terms_and_batching_households_change_only_the_rounding(each_build, monkeypatch):
    data = mb.tobit.simulate(seed=0, households=150, weeks=12)[0].sample(frac=0.9, random_state=0)
    data = data.assign(copy=data.price)
    monkeypatch.setattr("mktbayes.tobit._sampler.layout.worth_tabulating", lambda *_: True)
    monkeypatch.setattr("mktbayes.tobit._sampler.cross_products.MAX_SIZE_RATIO", np.inf)

    def population(term, unshared_columns):
        model = tobit(f"log(spend) ~ I(price**2) + {term}", "visit ~ feature + price")
        sampler = bind(model, data)
        assert sampler.layout.designs.outcome.shape[1] == unshared_columns
        chain = Chain(sampler, check_settings(3, 0, 1, 1, 0, 0), 0)
        chain.advance(chain.open(1), 3)
        return chain.draws

    shared = population("price", 1)
    monkeypatch.setattr("mktbayes.tobit._sampler.layout.BUNDLES_PER_BATCH", 1000)
    np.testing.assert_allclose(population("copy", 2), shared, rtol=0, atol=1e-9)

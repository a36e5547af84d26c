"""Tables as analysts hold them, through every estimator."""

import io
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib import pyplot

import mktbayes as mb
from support import fitting
from support.samplers import SAMPLERS, case

# A key that holds labels, the time, and a regressor.
ROLES = {
    "tobit": ("store", "week", "price"),
    "probit": ("store", "week", "price"),
    "changepoint": ("firm", "year", "relation"),
    "error_correction": ("brand", "week", "depth"),
    "pricing": (None, None, "price"),
    "cobb_douglas": ("region", None, "promo"),
    "strategic": ("brand", "week", "cost"),
    "linear_rule": ("brand", "week", "cost"),
}
LABELLED = [name for name, roles in ROLES.items() if roles[0]]
TIMED = [name for name, roles in ROLES.items() if roles[1]]


@cache
def clean(name):
    if name in SAMPLERS:
        model, data = case(name)
    else:
        data = mb.strategic.simulate(seed=1, stores=4, weeks=60)[0]
        rule = mb.strategic.LinearRule("price ~ ad + cost", **fitting.GAME_KEYS)
        model = (
            rule if name == "linear_rule" else fitting.strategic("ad ~ cost", common_shock=False)
        )
    if name == "changepoint":
        model = replace(model, outcome="y ~ 1")
    if name == "cobb_douglas":
        model, data = replace(model, unit="region"), data.assign(region=range(len(data)))
    if key := ROLES[name][0]:
        data = data.assign(**{key: [f"n{n:02}" for n in pd.factorize(data[key], sort=True)[0]]})
    return model, data


def fitted(model, data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mb.CovarianceWarning)
        if hasattr(model, "player"):
            return model.fit(data, cov=mb.HAC(site="store", lags=2))
        return fitting.quick(model, data, draws=2, tune=2, chains=1)


def estimates(model, data):
    fit = fitted(model, data)
    if isinstance(fit, mb.Estimates):
        return np.concatenate([fit.params, fit.bse])
    return np.concatenate([values.to_numpy().ravel() for values in fit.posterior.values()])


@cache
def clean_estimates(name):
    return estimates(*clean(name))


def flags(data):
    return {name: bool for name in data if set(data[name].unique()) == {0, 1}}


FORMS = {
    "polars": lambda d, keys: pl.from_pandas(d),
    "pyarrow": lambda d, keys: pa.Table.from_pandas(d),
    "nullable": lambda d, keys: d.astype(flags(d)).convert_dtypes(),
    "arrow-backed": lambda d, keys: d.astype(flags(d)).convert_dtypes(dtype_backend="pyarrow"),
    "keys in the index": lambda d, keys: d.astype(flags(d)).set_index(keys or [d.index]),
    "a repeated index": lambda d, keys: d.sample(frac=1, random_state=0).set_axis([7] * len(d)),
    "unused parts": lambda d, keys: d.assign(
        unused=None,
        **{key: pd.Categorical(d[key], [*d[key].unique()[::-1], d[key].max() * 2]) for key in keys},
    ),
    "other scripts": lambda d, keys: d.assign(
        **{key: d[key].map("Café 店 {} ü".format) for key in keys[:1]}
    ),
}


@pytest.mark.filterwarnings("error::mktbayes.DataWarning")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", ROLES)
def test_the_form_of_a_table_changes_nothing(name, form):
    model, data = clean(name)
    table = FORMS[form](data, [key for key in ROLES[name][:2] if key])
    np.testing.assert_array_equal(estimates(model, table), clean_estimates(name))


@pytest.mark.parametrize("column", ["a b.c", "unit.price"])
@pytest.mark.parametrize("name", ROLES)
def test_a_column_may_have_spaces_and_dots(name, column):
    (model, data), old = clean(name), ROLES[name][2]
    quoted = f"`{column}`" if " " in column else column

    def renamed(field, value):
        if isinstance(value, tuple):
            return tuple(column if item == old else item for item in value)
        if field == "price":
            return column
        return value.replace(old, f"`{column}`" if f"({old})" in value else quoted)

    fields = {k: v for k, v in vars(model).items() if type(v) in (str, tuple) and old in v}
    model = replace(model, **{field: renamed(field, value) for field, value in fields.items()})
    np.testing.assert_array_equal(
        estimates(model, data.rename(columns={old: column})), clean_estimates(name)
    )


TIMES = {
    "weekly dates": lambda n: pd.Timestamp("2023-11-06") + pd.to_timedelta(7 * n, "D"),
    "ISO strings": lambda n: TIMES["weekly dates"](n).dt.strftime("%Y-%m-%d"),
    "weeks": lambda n: TIMES["weekly dates"](n).dt.to_period("W"),
    "months": lambda n: pd.PeriodIndex.from_ordinals(600 + n, freq="M"),
    "month ends": lambda n: TIMES["months"](n).to_timestamp(how="end").date,
    "years": lambda n: pd.PeriodIndex.from_ordinals(n, freq="Y"),
    "new years": lambda n: TIMES["years"](n).to_timestamp(),
}


@pytest.mark.parametrize("kind", TIMES)
@pytest.mark.parametrize("name", ["tobit", "changepoint", "error_correction", "linear_rule"])
def test_the_kind_of_time_changes_nothing(name, kind):
    (model, data), time = clean(name), ROLES[name][1]
    found = estimates(model, data.assign(**{time: TIMES[kind](data[time])}))
    np.testing.assert_array_equal(found, clean_estimates(name))


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda d: d.dt.strftime("%G%V").astype(int), "year-week codes"),
        (lambda d: d.dt.strftime("%d/%m/%Y"), "dayfirst"),
    ],
)
@pytest.mark.parametrize("name", [name for name in TIMED if name not in ("tobit", "probit")])
def test_times_that_cannot_be_counted_are_refused_where_gaps_matter(name, form, message):
    (model, data), time = clean(name), ROLES[name][1]
    with pytest.raises(mb.DataError, match=message):
        fitted(model, data.assign(**{time: form(TIMES["weekly dates"](data[time]))}))


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda x: x.map("{:.3f}".format), "numbers as text.*to_numeric"),
        (lambda x: x.map("{:.3f}".format).astype("category"), "numbers as text"),
        (lambda x: x.map("{:.3f}".format).str.replace(".", ","), 'decimal=","'),
        (lambda x: x.map("${:.2f}".format), r"\$.*Replace the symbols"),
        (lambda x: x.map("{:.2f} EUR".format), "Replace the symbols"),
        (lambda x: x.map("{:.2f} zł".format), "Replace the symbols"),
    ],
)
@pytest.mark.parametrize("name", ROLES)
def test_numbers_held_as_text_are_refused_with_the_fix(name, write, message):
    (model, data), column = clean(name), ROLES[name][2]
    with pytest.raises(mb.DataError, match=f"'{column}'.*{message}"):
        fitted(model, data.assign(**{column: write(data[column])}))


def test_numbers_among_many_blanks_do_not_become_categories():
    model, data = clean("tobit")
    with pytest.raises(mb.DataError, match="'price' is mostly numbers"):
        fitted(model, data.assign(price=data.price.map(str).where(data.week < 4, "")))


@pytest.mark.parametrize("name", ROLES)
def test_a_misspelt_column_gets_a_suggestion(name):
    (model, data), column = clean(name), ROLES[name][2]
    with pytest.raises(mb.DataError, match=f"Did you mean '{column.title()} '"):
        fitted(model, data.rename(columns={column: f"{column.title()} "}))


@pytest.mark.parametrize("name", LABELLED)
def test_a_label_spelt_two_ways_is_named(name):
    (model, data), key = clean(name), ROLES[name][0]
    labels = data[key].replace({"n00": "Tesco", "n01": "tesco "})
    with pytest.raises(mb.DataError, match=r"both 'Tesco' and 'tesco '.*strip"):
        fitted(model, data.assign(**{key: labels}))


def test_a_category_spelt_two_ways_is_refused_but_case_alone_only_warns():
    model, data = fitting.tobit("log(spend) ~ kind"), clean("tobit")[1]
    with pytest.raises(mb.DataError, match="normalize"):
        fitted(model, data.assign(kind=np.where(data.week > 6, "Caf\u00e9", "Cafe\u0301")))
    with pytest.warns(mb.DataWarning, match="both 'ab' and 'aB'"):
        fit = fitted(model, data.assign(kind=np.where(data.week > 6, "aB", "ab")))
    with pytest.raises(mb.DataError, match="was spelt 'n00' in the fit"):
        fit.predict(data.assign(kind="ab", store=data.store + " "))


@pytest.mark.parametrize("kinds", [(bool, int), (int, bool)])
@pytest.mark.parametrize("term", ["C(flag)", "flag"])
def test_one_and_true_are_the_same_level_in_new_rows(term, kinds):
    model, data = clean("linear_rule")
    one, other = (data.assign(flag=data.ad.astype(kind)) for kind in kinds)
    fit = fitted(replace(model, formula=f"price ~ {term}"), one)
    pd.testing.assert_series_equal(fit.predict(other), fit.predict(one))


def test_a_known_unit_in_another_form_does_not_pass_for_new():
    model, data = clean("tobit")
    fit = fitted(model, data.assign(household=data.household.map("{:04}".format)))
    with pytest.raises(mb.DataError, match="was '0000', of type"):
        fit.predict(data)
    fit = fitted(model, data.assign(household=data.household.map("h{}".format)))
    with pytest.warns(mb.DataWarning, match="was spelt 'h0' in the fit, so it counts as new"):
        fit.predict(data.assign(household=data.household.map("H{}".format)))


def weekly(data):
    return TIMES["weekly dates"](data.week)


@pytest.mark.parametrize(
    ("term", "change", "message"),
    [
        (
            "I(x == 'yes')",
            lambda d: {"x": np.where(d.ad, "Yes", "No")},
            "has 'Yes', but is compared",
        ),
        ("I(x == 'yes')", lambda d: {"x": d.ad > 0}, "truth values, but is compared"),
        ("I(x == 1)", lambda d: {"x": d.ad.astype(str)}, "compared with the number 1"),
        ("I(x > '01/02/2024')", lambda d: {"x": weekly(d).dt.strftime("%d/%m/%Y")}, "alphabet"),
        ("C(x)", lambda d: {"x": np.where(d.ad, "a", "")}, "blank label"),
        ("cost-index", lambda d: {"cost-index": d.cost}, "hyphen"),
        ("log(unit.cost)", lambda d: {"unit.cost": d.price}, r"Q\('unit.cost'\)"),
        ("cost", lambda d: {"week": weekly(d).dt.strftime("%G-W%V")}, "year-week codes"),
        (
            "cost",
            lambda d: {"week": weekly(d).astype(str) + np.where(d.ad, " 00:00:00", "")},
            "has both",
        ),
    ],
)
def test_what_would_silently_mean_something_else_is_refused(term, change, message):
    model, data = clean("linear_rule")
    with pytest.raises(ValueError, match=message):
        fitted(replace(model, formula=f"price ~ {term}"), data.assign(**change(data)))


@pytest.mark.filterwarnings("ignore::mktbayes.IdentificationWarning")
@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda months: months.strftime("%y%m").astype(int), "two-digit year"),
        (lambda months: pd.to_datetime(months.strftime("01/%m/%Y")), "dayfirst"),
    ],
)
def test_times_that_may_be_miscoded_are_warned_of(form, message):
    model, data = clean("changepoint")
    with pytest.warns(mb.DataWarning, match=message):
        fitted(model, data.assign(year=form(TIMES["months"](data.year + 5))))


@pytest.mark.parametrize("name", ["tobit", "strategic"])
def test_an_alternative_whose_times_match_no_others_is_warned_of(name):
    (model, data), key = clean(name), ROLES[name][0]
    with pytest.warns(UserWarning, match="=n0. never (shares|meets)"):
        fitted(model, data.assign(week=2 * data.week + (data[key] == "n01")))


MARKUP = r"<b>$\frac{$ & _"
PLOTS = {
    "tobit": lambda fit, data: [
        fit.plot_forest(),
        fit.plot_trace(),
        mb.tobit.plot_waterfall(fit.decompose(data, data.assign(price=0.0))),
    ],
    "changepoint": lambda fit, data: [fit.plot_delays()],
    "error_correction": lambda fit, data: [fit.plot_elasticities(), fit.plot_response(market=0)],
}


@pytest.mark.parametrize("name", PLOTS)
def test_labels_stay_plain_text_in_plots(name):
    (model, data), key = clean(name), ROLES[name][0]
    data = data.assign(**{key: MARKUP + data[key]})
    for axes in PLOTS[name](fitted(model, data), data):
        figure = np.ravel(axes)[0].figure
        figure.savefig(io.BytesIO(), dpi=20)  # which would fail to parse it as mathematics
        assert any(MARKUP in text.get_text() for text in figure.findobj(pyplot.Text))
    pyplot.close("all")


def test_labels_stay_plain_text_in_html():
    model, data = clean("linear_rule")
    fit = fitted(replace(model, formula="price ~ brand"), data.assign(brand=MARKUP + data.brand))
    html = fit.summary()._repr_html_()
    assert "&lt;b&gt;" in html
    assert "<b>" not in html

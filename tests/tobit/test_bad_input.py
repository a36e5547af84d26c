"""Bad tables and arguments are refused, or warned of, in words that name the fault."""

import numpy as np
import pandas as pd
import pytest

import mktbayes as mb
from support.fitting import assert_same_draws, quick, tobit


@pytest.fixture
def refuse(monkeypatch):
    """Asserts that a table is refused before any sampling, with these words."""

    def check(data, *words, model=None, **options):
        monkeypatch.setattr("mktbayes._estimator._base.run_chains", None)
        with pytest.raises(mb.DataError) as error:
            quick(model or tobit(), data, **options)
        for word in words:
            assert word in str(error.value)

    return check


def spoil(data, column, value):
    """Sets one cell in a row with a visit. Returns the table and the row's keys as named."""
    row = data.index[data.visit == 1][40]
    spoilt = data.assign(**{column: data[column].astype(float).mask(data.index == row, value)})
    return spoilt, ", ".join(f"{key}={data[key][row]}" for key in ("household", "week", "store"))


DROPPABLE = [
    ("price", np.nan, "'price' is missing"),
    ("feature", np.inf, "'feature' is infinite"),
    ("visit", np.nan, "'visit' is missing"),
    ("spend", np.nan, "'spend' is missing on a visit"),
    ("spend", np.inf, "'spend' is infinite on a visit"),
    ("spend", 0, "'log(spend)' is not finite on a visit"),
    ("spend", -3, "'log(spend)' is not finite on a visit"),
]


@pytest.mark.parametrize(("column", "value", "words"), DROPPABLE)
def test_a_bad_cell_is_named_with_its_keys(panel, refuse, column, value, words):
    data, keys = spoil(panel, column, value)
    refuse(data, words, keys, 'missing="drop"')


@pytest.mark.parametrize(("column", "value", "words"), DROPPABLE)
def test_dropping_a_row_is_counted_and_equals_leaving_it_out(panel, column, value, words):
    data, _ = spoil(panel, column, value)
    with pytest.warns(mb.DataWarning, match="Dropped 1 of 504 rows") as caught:
        fit = quick(tobit(missing="drop"), data)
    assert words in str(caught[0].message)
    assert (fit.n_rows, fit.n_dropped) == (503, 1)
    assert_same_draws(fit, quick(tobit(), panel[data[column] == panel[column]]))


def test_a_term_that_is_not_finite_is_refused_or_dropped(panel, refuse):
    data = panel.assign(price=np.exp(panel.price), trait=panel.household % 5)
    model = tobit(
        "scale(log(spend)) ~ price",
        "visit ~ scale(log(price)) + center(feature)",
        moderators="log(trait)",
    )
    data.loc[40, "price"] = 0
    with pytest.warns(mb.DataWarning, match=f"Dropped {1 + 3 * 36} of"):
        fit = quick(model, data, missing="drop")
    assert_same_draws(fit, quick(model, data.query("price > 0 and trait > 0")))
    refuse(data.query("trait > 0"), "'log(price)' is not finite", "household=1,", model=model)


@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_some_faults_are_never_dropped(panel, refuse, missing):
    repeated = pd.concat([panel, panel[40:41]])
    refuse(repeated, "Duplicate keys", "household=1, week=2, store=1", missing=missing)
    data, keys = spoil(panel, "visit", 2)
    refuse(data, "'visit' is neither 0 nor 1", keys, missing=missing)
    unvisited = panel.assign(visit=panel.visit * (panel.store != 2))
    refuse(unvisited, "Nobody visits store=2", "'visit'", missing=missing)


def test_a_missing_key_is_named_by_its_row(panel, refuse):
    refuse(panel.assign(week=panel.week.mask(panel.index == 9)), "'week' is missing", "row 9")


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (tobit(selection="visit ~ price + feature + both"), ["'both'", "'feature', 'price'"]),
        (tobit("log(spend) ~ price + one"), ["'one'", "intercept of store=0", "outcome"]),
        (tobit(selection="visit ~ feature + C(store)"), ["C(store)[T.1]", "intercept of store=1"]),
        (tobit("log(spend) ~ stayed_home"), ["'stayed_home' is zero throughout"]),
        (tobit(selection="visit ~ feature + C(one)"), ["'C(one)' has one level"]),
        (tobit("log(spend) ~ trait", moderators="trait"), ["moderator 'trait'", "with 'trait'"]),
        (tobit(moderators="trait + I(2 * trait)"), ["'I(2 * trait)'", "moderators"]),
        (tobit(moderators="one"), ["'one'", "with the constant"]),
    ],
)
def test_collinear_terms_are_named(panel, refuse, model, words):
    data = panel.assign(
        both=panel.price - 10 * panel.feature,
        one=0.1,
        stayed_home=1 - panel.visit,
        trait=panel.household**2,
    )
    refuse(data, "collinear", *words, model=model)


def test_other_faults_are_named(panel, refuse):
    refuse(panel.rename(columns={"price": "Prices"}), "no column 'price'", "Did you mean 'Prices'")
    refuse(panel[:0], "no rows")
    refuse(panel.assign(price=np.nan), "No rows are left", "'price'", missing="drop")
    refuse(pd.concat([panel, panel.price], axis=1), "2 columns named 'price'")
    refuse(panel.assign(price=panel.price.astype(str)), "'price' holds numbers as text")
    refuse(panel.assign(visit=panel.visit.map({0: "no", 1: "yes"})), "'visit' must be one column")
    refuse(panel.assign(visit="yes"), "'visit' must be one column")
    refuse(panel.assign(spend=5.0), "is 1.60944 on every visit")
    refuse(panel.assign(store=panel.store.map({0: 0, 1: "a", 2: "b"})), "'store' mixes labels")
    refuse(panel.assign(feature=pd.Timestamp("2020-01-06")), "'feature' holds dates")
    refuse(panel, "'feature' varies within a unit", model=tobit(moderators="feature"))
    refuse(panel.assign(feature=pd.Timestamp("2020-01-06").date()), "'feature' holds dates")
    refuse(panel.assign(feature="2020-01-06"), "'feature' holds dates")
    flags = panel.visit.astype(object).mask(panel.index == 40, "n/a").mask(panel.index == 41, "?")
    refuse(panel.assign(feature=flags), "text such as 'n/a'", "household=1, week=2, store=1")
    refuse(panel, "adds truth values", model=tobit(selection="visit ~ I((week > 2) + (week > 5))"))
    refuse(panel, "Could not evaluate", "lgo", model=tobit("lgo(spend) ~ price"))
    with pytest.raises(TypeError, match="pandas or polars DataFrame"):
        quick(tobit(), panel.to_numpy())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"outcome": "price"}, "response ~ terms"),
        ({"outcome": "a + b ~ price"}, "response ~ terms"),
        ({"selection": "visit ~ price +* ("}, "Could not parse selection"),
        ({"selection": "visit ~ 0 + price"}, "removes the intercept"),
        ({"selection": "visit ~ lag(price)"}, "does not know the panel's keys"),
        ({"selection": "visit ~ price.shift(1, fill_value=0)"}, "does not know the panel's keys"),
        ({"selection": "visit ~ price + price**2"}, r"Write I\(price\*\*2\)"),
        ({"selection": "visit ~ 2:price"}, "multiplies by a number"),
        ({"selection": "visit ~ price + visit"}, "on both sides"),
        ({"selection": "spend > 0 ~ price"}, r"I\(spend > 0\)"),
        ({"random": ["prise"]}, "Did you mean 'price'"),
        ({"random": "price"}, "a list of terms"),
        ({"random": "all", "time": None}, "need unit= and time="),
        ({"random": None, "moderators": "income"}, "this model has none"),
        ({"moderators": "a ~ b"}, "terms alone"),
        ({"unit": None, "time": None}, "alternative= needs"),
        ({"unit": "week"}, "different columns"),
        ({"identification": "paper"}, "'unit_diagonal' or 'rescale'"),
        ({"priors": {"coef_sd": 1}}, "mktbayes.tobit.Priors"),
    ],
)
def test_a_bad_specification_is_refused_at_once(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tobit(**arguments)


def test_priors_are_checked_and_frozen():
    with pytest.raises(ValueError, match="coef_sd"):
        mb.tobit.Priors(coef_sd=0)
    with pytest.raises(TypeError, match="intercept_cov"):
        mb.tobit.Priors(intercept_cov=mb.priors.LKJ())
    with pytest.raises(ValueError, match="scale"):
        mb.priors.HalfT(scale=np.nan)
    with pytest.raises(AttributeError):
        mb.tobit.Priors().coef_sd = 1


def test_weak_identification_is_warned_of(panel):
    with pytest.warns(mb.IdentificationWarning, match="no variable of its own"):
        quick(tobit(selection="visit ~ price:C(store)"), panel)
    with pytest.warns(mb.IdentificationWarning, match="1 in every row with store=0"):
        quick(tobit(), panel.assign(visit=panel.visit | (panel.store == 0), spend=panel.spend + 1))
    with pytest.warns(mb.IdentificationWarning, match="store=0 shares no selection term"):
        quick(tobit(selection="visit ~ feature:C(store)", identification="rescale"), panel)
    with pytest.warns(mb.IdentificationWarning, match="far outside the unscaled prior"):
        quick(tobit("I(spend + 200) ~ price", priors=mb.tobit.Priors.paper()), panel)
    data = mb.tobit.simulate(seed=1, stores=1)[0]
    identical_stores = pd.concat([data, data.assign(store=1)])
    model = mb.MultivariateProbit(
        "visit ~ 1", unit="household", alternative="store", time="week", random=None
    )
    with pytest.warns(mb.IdentificationWarning, match=r"near 1 or -1: error_corr\[selection:0"):
        quick(model, identical_stores, tune=500)

"""The reaction functions and the intervention regression, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.tsa.stattools import adfuller

import mktbayes as mb

SPLIT = "2024-12-30"
COVARIANCES = [
    ("hessian", {}),
    ("robust", {"cov_type": "HC0"}),
    (mb.HAC(lags=3), {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}}),
]


@pytest.fixture(scope="module")
def prices():
    prices = mb.tobit.simulate_price_war(seed=1, households=1)[1]
    return prices.assign(easter=1 * (prices.week == "2024-03-25"))


@pytest.fixture(scope="module")
def shares():
    rng, week = np.random.default_rng(0), np.arange(120)
    market, noise = 300 + rng.normal(size=120).cumsum(), rng.normal(0, 0.01, 120)
    steady = 1 - 0.001 * week + 0.05 * (week >= 60) + noise
    return pd.DataFrame(
        {"week": week, "market": market, "steady": market * steady, "walk": 5 + noise.cumsum()}
    )


def reactions(prices, **options):
    columns = {"price": "price", "alternative": "store", "time": "week", "split": SPLIT}
    return mb.tobit.reaction_functions(prices, **columns | options)


def intervention(shares, series="steady", **options):
    defaults = {"series": series, "time": "week", "events": [60, 80]}
    return mb.tobit.intervention_regression(shares, **defaults | options)


def assert_same(ours, theirs):
    for name in ("params", "bse", "pvalues", "rsquared"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-7, 1e-12)
    np.testing.assert_allclose(ours.conf_int(), theirs.conf_int(), 1e-7)


@pytest.mark.parametrize(("cov", "options"), COVARIANCES)
def test_reaction_functions_match_statsmodels(prices, cov, options):
    found = reactions(prices.sample(frac=1, random_state=0), exog="easter", cov=cov)
    logs = np.log(prices.pivot(index="week", columns="store", values="price"))
    easter = prices.groupby("week").easter.first()
    for (regime, store), fit in found.fits.items():
        terms = [logs.drop(columns=store), logs.shift().add_suffix(" lag")]
        terms = pd.concat([*terms, *[easter] * (regime == "before")], axis=1).dropna()
        terms = terms[(terms.index >= SPLIT) == (regime == "after")]
        theirs = sm.OLS(logs.loc[terms.index, store], sm.add_constant(terms)).fit(**options)
        assert_same(fit, theirs)
        rivals = theirs.pvalues.drop(["const", "easter", f"{store} lag"], errors="ignore")
        assert found.counts.loc[store, regime] == (rivals < 0.1).sum()
    assert found.counts.after.sum() > found.counts.before.sum()


def test_no_lag_reaches_across_a_gap(prices):
    with pytest.warns(mb.DataWarning, match="1 of 104 periods"):
        incomplete = reactions(prices.drop(index=30))
    absent = reactions(prices.drop(index=[30, 31, 32]))
    assert incomplete.fits["before", "Leader"].nobs == 49
    pd.testing.assert_frame_equal(incomplete.table, absent.table)


def test_a_panel_may_repeat_its_prices_but_not_contradict_them(prices):
    pd.testing.assert_frame_equal(reactions(pd.concat([prices] * 2)).table, reactions(prices).table)
    with pytest.raises(mb.DataError, match=r"several values.*Average"):
        reactions(pd.concat([prices, prices.assign(price=1.0)]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"split": "2024-01-15"}, "1 complete periods before"),
        ({"split": 52}, "Give both one type"),
        ({"price": "feature"}, "not positive"),
        ({"cov": mb.HAC(site="store")}, "no places"),
    ],
)
def test_bad_reaction_arguments_are_refused(prices, options, message):
    with pytest.raises(ValueError, match=message):
        reactions(prices, **options)


@pytest.mark.parametrize(("cov", "options"), COVARIANCES)
@pytest.mark.parametrize("series", ["steady", "walk"])
def test_the_intervention_regression_matches_statsmodels(shares, series, cov, options):
    week, walk = shares.week, series == "walk"
    fit = intervention(shares[::-1], series, index=None if walk else "market", cov=cov)
    step = 1 * (week >= 60) + (week >= 80)
    terms = np.column_stack([week - 60, week.isin([60, 80]), step, (week - 60) * step])
    response = shares.walk.diff() if walk else shares.steady / shares.market
    assert fit.differenced == walk
    assert_same(fit, sm.OLS(response, sm.add_constant(terms), missing="drop").fit(**options))
    assert "Unit root" in str(fit.summary())


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_unit_root_statistic_is_dickey_and_fullers(shares):
    fit = intervention(shares, "walk", difference=False)
    residual = sm.OLS(fit.response, sm.add_constant(fit.design)).fit().resid
    assert fit.unit_root.statistic == pytest.approx(adfuller(residual, 2, "n", None)[0])


def test_nothing_is_differenced_across_a_gap(shares):
    with pytest.warns(mb.DataWarning, match="1 rows follow a gap"):
        fit = intervention(shares.drop(index=10), "walk", difference=True)
    assert sorted(set(shares.week) - set(fit.response.index)) == [0, 10, 11]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d, {"events": 500}, "event 500 must lie"),
        (lambda d: d.drop(index=59), {"difference": True}, "event 60, or the one before"),
        (lambda d: d, {"events": []}, "events needs a period"),
        (lambda d: pd.concat([d, d]), {}, "Duplicate keys"),
        (lambda d: d[55:67], {"events": 60}, "too short.*difference="),
    ],
)
def test_bad_interventions_are_refused(shares, change, options, message):
    with pytest.raises(ValueError, match=message):
        intervention(change(shares), **options)

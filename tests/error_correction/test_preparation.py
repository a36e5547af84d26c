"""From shelf prices to the model's columns: regular prices, moderators and unit-root tests."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mktbayes as mb
from mktbayes.error_correction import moderators, regular_price, simulate, unit_roots
from support.fitting import SCANNER_KEYS as KEYS

PRICES = {"sales": "sales", "regular": "regular", "promo": "promo"}


def split(prices, weeks=None, **options):
    weeks = range(len(prices)) if weeks is None else weeks
    table = pd.DataFrame({"category": 0, "brand": 0, "week": weeks, "price": prices})
    return regular_price(table, price="price", **KEYS, **options)


def test_cuts_are_promotions_and_a_lasting_change_is_regular():
    regular = np.repeat([2.0, 2.4, 1.9], 20)
    promo = np.ones(60)
    promo[[0, 7, 8, 9, 18, 23, 24, 37, 50]] = 0.7
    found = split(regular * promo)
    np.testing.assert_allclose(found.regular, regular)
    np.testing.assert_allclose(found.promo, promo)


def test_the_window_counts_periods_and_not_rows():
    prices = [3.0] * 10 + [2.0] * 3
    assert split(prices).regular.tolist() == [3] * 13
    assert split(prices, [*range(10), 40, 41, 42]).regular.tolist() == prices


@given(st.lists(st.sampled_from([1.0, 1.5, 1.995, 2.0, 3.0]), min_size=1, max_size=40))
def test_the_two_parts_multiply_to_the_price_in_any_currency(prices):
    found = split(prices)
    np.testing.assert_allclose(found.regular * found.promo, prices)
    assert found.promo.max() <= 1
    assert set(found.regular) <= set(prices)
    np.testing.assert_allclose(split(100 * np.array(prices)).promo, found.promo)


def test_it_recovers_simulated_regular_prices_in_the_tables_order():
    data = simulate(seed=1, categories=3)[0].sample(frac=1, random_state=0)
    found = regular_price(data, price="price", **KEYS)
    assert found.index.equals(data.index)
    assert (np.abs(np.log(found.regular / data.regular)) < 0.011).mean() > 0.95


def test_a_bad_price_is_refused_or_left_null():
    with pytest.raises(mb.DataError, match=r"'price' is zero or negative .*week=1"):
        split([2, 0, 2.0])
    with pytest.warns(mb.DataWarning, match="Dropped 1"):
        assert split([2, 0, 2.0], missing="drop").regular.isna().tolist() == [False, True, False]


def test_a_price_spike_and_an_index_without_promotions_are_warned_of(scanner):
    with pytest.warns(mb.DataWarning, match="over 2 times the regular price .*week=5"):
        assert split([2.0] * 5 + [20] + [2] * 5).regular[5] == 20
    with pytest.warns(mb.DataWarning, match="'promo' is never under 0.95"):
        moderators(scanner.eval("promo = 100 * promo"), **PRICES, **KEYS)


def test_moderators_follow_appendix_b():
    table = pd.DataFrame(
        {
            "category": 0, "brand": ["a", "b"] * 3, "week": [1, 1, 2, 2, 3, 3], "fresh": 4,
            "sales": [30, 10, 10, 10, 10, 30], "regular": [2, 4, 2, 4, 2, 7],
            "promo": [0.5, 1, 0.8, 0.96, 1, 0.9], "feature": [1, 0, 0.5, 0.5, 0, 0],
        }
    )  # fmt: skip
    found = moderators(
        table, **PRICES, **KEYS, controls="feature", ratings="fresh", standardise=False
    )
    depth = -np.log([0.5, 0.8, 0.9])
    expected = {
        "size": [0.5, 0.5],
        "price_index": [2 / 3.5, 5 / 3.5],
        "promo_frequency": [4 / 3, 2 / 3],
        "promo_depth": [depth[:2].mean() / depth.mean(), depth[2] / depth.mean()],
        "feature_frequency": [1.5 / 1.75, 0.5 / 1.75],
        "budget_share": (70 + 54.4 + 209) / 3,
        "concentration": np.log(0.5),
        "price_dispersion": 3 / 3.5,
        "market_promo_frequency": 0.5,
        "market_promo_depth": depth.mean(),
        "market_feature_frequency": 1.75 / 3,
        "fresh": 4,
    }
    assert list(found) == ["category", "brand", *expected]
    np.testing.assert_allclose(found[list(expected)], pd.DataFrame(expected))


def test_moderators_are_standardised_over_markets_or_brands(scanner):
    data = scanner[scanner.brand <= scanner.category + 1]
    found = moderators(data, **PRICES, **KEYS)
    for values in (found["size"], found.groupby("category").concentration.first()):
        assert (values.mean(), values.std(ddof=0)) == pytest.approx((0, 1))


def test_moderators_refuse_percentages_and_clashing_names(scanner):
    with pytest.raises(mb.DataError, match="divide a percentage by 100"):
        moderators(scanner.eval("feature = 100 * feature"), **PRICES, **KEYS, controls="feature")
    with pytest.raises(ValueError, match="two columns 'size'"):
        moderators(scanner.assign(size=1), **PRICES, **KEYS, ratings="size")


def test_unit_roots_reject_stationary_sales_and_hold_their_size_on_random_walks():
    data = simulate(seed=1, categories=50, weeks=120)[0].sample(frac=0.97, random_state=0)
    options = KEYS | {"sales": "sales", "instruments": ["promo", "regular"], "simulations": 99}
    assert unit_roots(data, **options, exog="C(week % 4)").stationary.mean() > 0.97
    data = data.sort_index()
    steps = pd.Series(np.random.default_rng(0).normal(0, 0.2, len(data)), data.index)
    walks = steps.groupby([data.category, data.brand]).cumsum()
    data["sales"] = np.exp(walks + data.week % 4) * data.promo**-3 / data.regular
    assert 0.01 <= unit_roots(data, **options, exog="C(week % 4)").stationary.mean() <= 0.1


def test_a_break_in_the_regular_price_is_netted_out():
    week = np.arange(200)
    data = pd.DataFrame({"category": 0, "brand": 0, "week": week, "regular": 1 + (week > 100)})
    data["sales"] = np.exp(np.random.default_rng(0).normal(0, 0.05, 200)) / data.regular**3
    assert not unit_roots(data, sales="sales", **KEYS).stationary[0]
    assert unit_roots(data, sales="sales", instruments="regular", **KEYS).stationary[0]


def test_the_statistic_is_dickey_and_fullers(scanner):
    level = np.log(scanner.query("category == 0 and brand == 0").sales.to_numpy())
    level, change = level - level.mean(), np.diff(level)
    x = np.column_stack([level[2:-1], change[1:-1], change[:-2]])
    coef, squares, *_ = np.linalg.lstsq(x, change[2:])
    t = coef[0] / np.sqrt(squares[0] / (len(x) - 3) * np.linalg.inv(x.T @ x)[0, 0])
    assert unit_roots(scanner, sales="sales", **KEYS).statistic[0] == pytest.approx(t)
    short = unit_roots(scanner[scanner.week < 9], sales="sales", **KEYS)
    assert short.statistic.isna().all()
    assert not short.stationary.any()

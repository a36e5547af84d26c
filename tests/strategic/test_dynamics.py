"""State variables, the linear rules, and running the rules forward."""

import copy

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import mktbayes as mb
from mktbayes.strategic import Dynamics, LinearRule, simulate, state_variables
from support.fitting import GAME_KEYS, strategic

COLUMNS = {"ad": "ad", "display": "display", "price": "price"}
RAW = [*GAME_KEYS.values(), *COLUMNS, "sales", "cost"]
PRICE = "price ~ ad + lag_ad + lag_price + lag_rival_price + cost"
NAN = np.nan


def linear(formula, data, **options):
    return LinearRule(formula, **GAME_KEYS, **options).fit(data)


@pytest.fixture(scope="module")
def simulated():
    return simulate(seed=1, stores=60)


@pytest.fixture(scope="module")
def fits(simulated):
    data = simulated[0]
    instruments = "ad + display + rival_price + cost + lag_price"
    return {
        "ad": strategic().fit(data, starts=1),
        "display": strategic("display ~ ad + lag_display", rivals=False, common_shock=False).fit(
            data
        ),
        "price": linear(PRICE, data),
        "demand": linear(
            "log(sales) ~ ad + display + price + rival_price", data, instruments=instruments
        ),
    }


def test_each_rule_recovers_its_truth_and_demand_needs_its_instruments(simulated, fits):
    data, truth = simulated
    for name, fit in fits.items():
        assert ((fit.params - truth[name]) / fit.bse).abs().max(skipna=False) < 3.5, name
    biased = linear(fits["demand"].model.formula, data)
    assert (biased.params - truth["demand"])["price"] > 10 * biased.bse["price"]
    pd.testing.assert_series_equal(biased.predict(data[::-1])[::-1], biased.predict())
    assert biased.predict().mean() == pytest.approx(np.log(data.sales).mean())


def test_state_variables_by_hand():
    table = pd.DataFrame(
        [
            ("a", 1, 1, 1, 2.0), ("b", 1, 0, 0, 4.0), ("own", 1, 1, 1, 1.0),
            ("a", 2, 0, 0, 3.0), ("b", 2, 1, 1, 4.0), ("own", 2, 0, 0, 1.0),
            ("a", 3, 0, 0, 3.0), ("own", 3, 0, 1, 2.0),
            ("a", 4, 0, 0, 3.0), ("b", 4, 0, 0, 5.0),
        ],
        columns=["brand", "week", *COLUMNS],
    ).assign(store=0)  # fmt: skip
    options = GAME_KEYS | COLUMNS | {"shares": {"a": 1, "b": 1, "own": 2}, "non_players": ["own"]}
    found = state_variables(table[::-1], **options)[::-1]
    expected = {
        "rival_ad": [0, 1, 1, 1, 0, 1, 0, 0, 0, 0],
        "rival_display": [1, 2, 1, 1, 0, 1, 1, 0, 0, 0],
        "rival_price": [2, 4 / 3, 3, 2, 5 / 3, 3.5, 2, 3, 5, 3],
        "lag_ad": [NAN, NAN, NAN, 1, 0, 1, 0, 0, 0, NAN],
        "lag_rival_price": [NAN, NAN, NAN, 2, 4 / 3, 3, 2, 3.5, 2, NAN],
        "weeks_since_ad": [NAN, NAN, NAN, 1, NAN, 1, 2, 2, 3, NAN],
    }
    np.testing.assert_allclose(found[list(expected)], pd.DataFrame(expected))
    counted = state_variables(table, unseen_ads="none", **options).weeks_since_ad
    assert counted.tolist() == [1, 1, 1, 1, 2, 1, 2, 2, 3, 2]
    for change, message in [
        ({"non_players": "onw"}, "Did you mean 'own'"),
        ({"shares": {"a": 1}}, "no weight for brand='b'"),
        ({"ad": "price", "price": None}, "neither 0 nor 1"),
    ]:
        with pytest.raises(mb.DataError, match=message):
            state_variables(table, **options | change)


def test_state_variables_are_those_that_drove_the_simulation(simulated):
    data = simulated[0]
    found = state_variables(data[RAW].sample(frac=1, random_state=0), **GAME_KEYS, **COLUMNS)
    assert found.notna().mean().min() > 0.9
    assert (found - data[found.columns]).abs().max(axis=None) < 1e-12


def test_random_draws_from_the_fitted_rules_give_back_the_datas_means(simulated, fits):
    """With the costs' spread in the ad rule's error, since Dynamics holds them at their mean."""
    data = simulated[0]
    rules = fits | {
        "ad": strategic("ad ~ lag_ad + lag_rival_ad + weeks_since_ad").fit(data, starts=1)
    }
    table = Dynamics(**rules).experiment([], random=True, draws=0, paths=100)
    means = table.groupby("outcome").estimate.mean()
    np.testing.assert_allclose(means, data[means.index].mean(), rtol=0.02)


def test_a_path_by_threshold_obeys_each_rule_with_a_non_player_and_coded_terms():
    raw = simulate(seed=2, stores=20, brands=4)[0][RAW]
    outside = raw.brand == 3
    raw = raw.assign(price=raw.price.mask(outside, 0.7), display=raw.display.mask(outside, 1))
    options = GAME_KEYS | COLUMNS | {"shares": {0: 1, 1: 2, 2: 3, 3: 4}, "non_players": [3]}
    data = raw.assign(**state_variables(raw, unseen_ads="none", **options))
    played = data[~outside].dropna()
    rules = {
        "ad": strategic("ad ~ C(lag_ad) + lag_rival_ad + log(weeks_since_ad) + cost").fit(played),
        "price": linear(
            "log(price) ~ ad:C(brand) + center(lag_rival_price) + lag_price:cost", played
        ),
        "display": strategic("display ~ ad + price + lag_rival_display", rivals=False).fit(played),
    }
    with pytest.raises(mb.DataError, match=r"'lag_rival_.*' is not what state_variables makes"):
        Dynamics(**rules)
    dynamics = Dynamics(**rules, data=data, shares=options["shares"])
    assert dynamics.held == ["brand", "cost"]
    path = dynamics.run({0: 0.2, 1: 0.3}, weeks=40)

    others = path[path.brand == 0].assign(brand=3, ad=0, display=1, price=0.7)
    path = pd.concat([path, others], ignore_index=True).assign(store=0)
    path = path.assign(**state_variables(path, **options)).query("brand < 3 and week > 20")
    path["cost"] = path.brand.map(played.groupby("brand").cost.mean())
    assert 0.1 < path.ad.mean() < 0.6
    assert (path.ad == (rules["ad"].predict(path) > path.brand.map({0: 0.2, 1: 0.3, 2: 0.5}))).all()
    assert (path.display == (rules["display"].predict(path) > 0.5)).all()
    np.testing.assert_allclose(np.log(path.price), rules["price"].predict(path), atol=1e-12)


def test_experiments_average_paths_and_are_plotted(fits):
    dynamics = Dynamics(**fits)
    table = dynamics.experiment([0.3], firm=1, weeks=60, burn_in=10, draws=30)
    of_firm = table.query("player == 1").set_index(["moved_by", "outcome"])
    for who, threshold in [("none", 0.5), ("one", {1: 0.3}), ("all", 0.3)]:
        path = dynamics.run(threshold, weeks=70).query("brand == 1 and week > 10")
        np.testing.assert_allclose(of_firm.estimate[who], path[of_firm.estimate[who].index].mean())
    assert of_firm.change_low["one", "ad"] > 0 > of_firm.change_high["one", "price"]
    axes = dynamics.plot_experiment(table)
    np.testing.assert_allclose(axes[0].lines[1].get_ydata(), [of_firm.change["one", "ad"], 0])
    for drawn in (axes, dynamics.plot_path()):
        drawn[0].figure.canvas.draw()
    plt.close("all")


def test_the_market_adds_up_the_players_and_the_non_players(simulated):
    data = simulated[0][:6000]
    own = data[data.brand == 0].assign(brand=9, ad=0, display=0, price=data.price / 2, sales=7.0)
    whole = pd.concat([data, own], ignore_index=True)[RAW]
    whole = whole.join(
        state_variables(whole, **GAME_KEYS, **COLUMNS, sales="sales", non_players=[9])
    )
    data = whole[whole.brand != 9].dropna()
    demand = linear("log(sales) ~ ad + price", data)
    rules = {"price": linear("price ~ ad + lag_price", data), "demand": demand}
    dynamics = Dynamics(strategic().fit(data, starts=1), **rules, data=whole)
    table = dynamics.experiment([0.3], firm=1, weeks=60, burn_in=10, draws=30)
    market = table.query("player == 2").set_index(["moved_by", "outcome"])
    for who, threshold in [("none", 0.5), ("one", {1: 0.3}), ("all", 0.3)]:
        path = dynamics.run(threshold, weeks=70).query("week > 10")
        sales = path.sales.sum() / 60 + 7
        price = (path.sales @ path.price / 60 + 7 * own.price.mean()) / sales
        np.testing.assert_allclose(market.market_estimate[who], [path.ad.mean(), price, sales])
    change = market.loc["all", "sales"]
    assert 0 < change.market_change_low < change.market_change < change.market_change_high
    axes = dynamics.plot_experiment(table, whole_market=True)
    np.testing.assert_allclose(axes[2].lines[2].get_ydata(), [change.market_change, 0])
    plt.close("all")


def test_intervals_come_from_the_rules_covariances(simulated, fits):
    demand = linear("sales ~ cost", simulated[0])
    table = Dynamics(fits["ad"], demand=demand).experiment([], weeks=12, burn_in=0, draws=4000)
    row = table.query("player == 0 and outcome == 'sales'").iloc[0]
    at = np.array([1, simulated[0].query("brand == 0").cost.mean()])
    assert row.high - row.low == pytest.approx(
        3.92 * np.sqrt(at @ demand.cov_params() @ at), rel=0.05
    )


def test_rules_that_cannot_be_run_are_named(simulated, fits):
    data, ad = simulated[0], fits["ad"]
    with pytest.raises(ValueError, match="in a circle"):
        Dynamics(strategic("ad ~ price").fit(data[:3000], starts=1), price=fits["price"])
    with pytest.raises(ValueError, match="a column or its log"):
        Dynamics(ad, price=linear("I(price**2) ~ ad", data))
    with pytest.raises(TypeError, match=r"what LinearRule\.fit returns"):
        Dynamics(ad, price=ad)
    with pytest.raises(mb.DataError, match="no store 99"):
        Dynamics(ad, market=99)
    with pytest.warns(mb.IdentificationWarning, match="nobody advertises"):
        Dynamics(strategic("ad ~ lag_ad + cost").fit(data[:3000], starts=1)).experiment(draws=0)
    explosive = copy.deepcopy(fits["price"])
    explosive.params["lag_price"] = 1.5
    with pytest.raises(ValueError, match="runs away"), pytest.warns(match="drifts"):
        Dynamics(ad, price=explosive).run(weeks=300)
    explosive.params["lag_price"] = 0.92
    with pytest.warns(mb.IdentificationWarning) as caught:
        Dynamics(ad, price=explosive).experiment(weeks=50, draws=0)
    assert "lag_price of brand=" in str(caught[0].message)
    assert "price is still trending" in str(caught[1].message)
    capped = data.assign(weeks_since_ad=data.weeks_since_ad.clip(upper=12))
    with pytest.raises(mb.DataError, match="'weeks_since_ad' is not what state_variables makes"):
        Dynamics(ad, data=capped)
    levels = strategic("ad ~ C(weeks_since_ad)").fit(data[data.weeks_since_ad < 5], starts=1)
    with pytest.raises(mb.DataError, match="level that the fit did not see"):
        Dynamics(levels, data=data).run(0.99)


def test_a_fixed_column_derived_from_a_state_variable_is_warned_of(simulated, fits):
    data = simulated[0].assign(log_price=lambda d: np.log(d.price))
    with pytest.warns(mb.IdentificationWarning, match="'log_price' .* function of 'price'"):
        Dynamics(fits["ad"], price=fits["price"], demand=linear("sales ~ log_price", data))


def test_states_held_as_categories_or_truth_values_move_alike(simulated):
    data = simulated[0][:3000]
    paths = [
        Dynamics(strategic().fit(data.astype({"lag_ad": kind}), starts=1)).run(random=True)
        for kind in (float, bool, "category")
    ]
    assert all(paths[0].equals(path) for path in paths[1:])

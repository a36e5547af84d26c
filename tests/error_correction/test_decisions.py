"""Profit, promotions and prices, against brute force."""

import runpy
from dataclasses import replace
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot

import mktbayes as mb
from mktbayes.error_correction._decisions.expected_units import ExpectedUnits
from mktbayes.error_correction._decisions.promotions import promotion_draws
from mktbayes.error_correction._decisions.shelves import read_current, settle
from mktbayes.error_correction._postestimation.market_draws import market_draws
from support.fitting import error_correction, quick

shelf = runpy.run_path(str(Path(__file__).parents[2] / "bench" / "workloads.py"))["shelf"]
KEYS = {"market": "store", "brand": "item", "time": "week"}
MODEL = mb.HierarchicalECM(sales="units", instruments=["promo", "regular"], **KEYS)
DATA = shelf(4, stores=2, items=3, weeks=150, ragged=False)[0]
TODAY = DATA.query("week == 150").drop(columns=["week", "units", "price"]).assign(promo=1.0)
REGULAR = {"instrument": "regular", "cost": "cost"}


@pytest.fixture(scope="module", params=["full", "own"])
def fit(request):
    return quick(replace(MODEL, dynamics=request.param), DATA, draws=12, tune=60, chains=1)


def weeks_of(today, first, count):
    return pd.concat([today.assign(week=first + t) for t in range(count)], ignore_index=True)


def simulate(fit, store, plan, paths):
    """draw x path x week x item: units by the model's equation, with the same errors each time."""
    draws = market_draws(fit._all_unit_draws(), fit._observations.n_brands, store)
    rows = pd.concat([DATA.query("week == 150"), plan])
    x = np.log(rows.query("store == @store")[["promo", "regular"]]).to_numpy().reshape(-1, 3, 2)
    y = np.log(DATA.query("store == @store and week == 150").units.to_numpy())
    y, rng, out = np.broadcast_to(y, (12, paths, 3)), np.random.default_rng(0), []
    for before, now in pairwise(x):
        target = np.einsum("dkij,jk->di", draws.long_run, before)[:, None]
        shift = np.einsum("dkij,jk->di", draws.immediate, now - before) + draws.exog[:, 0]
        error = rng.normal(size=y.shape) @ np.linalg.cholesky(draws.error_cov).swapaxes(1, 2)
        y = y + shift[:, None] + (y - target) @ draws.adjustment.swapaxes(1, 2) + error
        out.append(np.exp(y))
    return np.stack(out, axis=2)


def test_profit_agrees_with_simulation_from_each_draw(fit):
    baseline = weeks_of(TODAY, 151, 3)
    plan = baseline.assign(promo=np.where((baseline.item == 1) & (baseline.week > 151), 0.7, 1))
    table = fit.profit(plan, baseline, cost="cost", prob=0.8)
    gains = 0
    for store in (0, 1):
        earned = []
        for rows in (plan, baseline):
            longer = pd.concat([rows, weeks_of(TODAY, 154, 40)]).query("store == @store")
            margin = (longer.promo * longer.regular - longer.cost).to_numpy().reshape(-1, 3)
            earned.append(simulate(fit, store, longer, 1500).mean(axis=1) * margin)
        found, gain = table.iloc[3 * store : 3 * store + 3], (earned[0] - earned[1]).sum(axis=1)
        np.testing.assert_allclose(found.profit, earned[0][:, :3].sum(axis=1).mean(axis=0), 0.01)
        np.testing.assert_allclose(found.gain, gain.mean(axis=0), atol=0.01 * np.abs(gain).max())
        gains += gain.sum(axis=1)
    overall = table.iloc[-1]
    assert table.item.tolist() == [0, 1, 2] * 2 + ["total"] * 3
    expected = [gains.mean(), *np.quantile(gains, [0.1, 0.9])]
    found = overall[["gain", "gain_low", "gain_high"]].astype(float)
    np.testing.assert_allclose(found, expected, atol=0.03 * np.abs(gains).max())
    assert overall.prob_gain == np.mean(gains > 0)


@settings(max_examples=3)
@given(st.integers(0, 2), st.floats(0.05, 0.5))
def test_a_promotions_parts_add_up_in_every_draw_and_match_the_profit_of_its_plan(fit, item, depth):
    observations, units = fit._observations, fit._all_unit_draws()
    first = read_current(fit._spec, observations, TODAY, "cost").shelves[0]
    parts = promotion_draws(
        *settle(observations, units, first, ExpectedUnits(observations, ())),
        first,
        first.prices([0, 1]),
        0,
        depth,
    )
    np.testing.assert_allclose(
        parts["lift"] - parts["from_rivals"] - parts["borrowed"], parts["net_units"]
    )

    found = fit.promotion_effects(TODAY, instrument="promo", depth=depth, cost="cost").iloc[item]
    baseline = weeks_of(TODAY.query("store == 0"), 900, 1)  # far from the fit, so steady
    table = fit.profit(
        baseline.assign(promo=1 - depth * (baseline.item == item)), baseline, cost="cost"
    )
    change, total = table.units_change[:3], table.iloc[-1]
    np.testing.assert_allclose(
        found[["lift", "from_rivals", "net_units", "gain", "gain_low"]].astype(float),
        [
            table.units[item] - found.usual_units,
            -change.drop(item).sum(),
            total.units_change,
            total.gain,
            total.gain_low,
        ],
        rtol=1e-4,
    )


@pytest.mark.parametrize("dynamics", ["full", "own"])
def test_one_item_with_a_sharp_posterior_gets_the_textbook_markup(dynamics):
    rng = np.random.default_rng(0)
    price = rng.uniform(1, 4, 200)
    units = 500 * price**-3 * np.exp(rng.normal(0, 0.002, 200))
    data = pd.DataFrame({"store": 0, "item": 0, "week": range(200), "price": price, "units": units})
    fit = quick(replace(MODEL, instruments=["price"], dynamics=dynamics), data, draws=50, tune=100)
    best = fit.optimal_prices(data[-1:].assign(cost=1.6), instrument="price", cost="cost")
    assert best.table.optimal.item() == pytest.approx(1.6 * 3 / 2, rel=0.002)
    expected = 500 * (0.8 * 2.4**-3 - (price[-1] - 1.6) * price[-1] ** -3)
    assert best.gain == pytest.approx(expected, rel=0.01)
    assert not best.table.at_bound.item()


def on_a_grid(fit, store, ratios):
    """The draws' mean units at each row of price ratios, from `predict`'s steady state."""
    today = TODAY.query("store == @store")
    draws = market_draws(fit._all_unit_draws(), fit._observations.n_brands, store)
    x = np.log([today.promo, today.regular])
    variance = np.diagonal(draws.stationary_cov(), axis1=1, axis2=2)
    usual = np.exp(draws.steady_state(x, np.ones(1)) + variance / 2)
    np.testing.assert_allclose(usual.mean(axis=0), fit.predict(today.assign(week=900)).sales)
    return (usual[:, None] * np.exp(np.log(ratios) @ draws.long_run[:, 1].swapaxes(1, 2))).mean(0)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"objective": "revenue"},
        {"items": [0, 2]},
        {"min_volume": 1.02},
        {"max_index": 0.97},
        {"min_volume": 1.3, "max_index": 0.93},
        {"same_price": "line"},
    ],
    ids=str,
)
def test_three_items_match_a_grid_search(fit, options):
    today = TODAY.query("store == 0").assign(line=["a", None, "a"])
    price, cost = today.regular.to_numpy(), today.cost.to_numpy() * ("objective" not in options)
    ratios = np.array(list(product(np.linspace(0.7, 1.4, 36), repeat=3)))
    counted = np.isin(range(3), options.get("items", range(3)))
    ratios[:, ~counted] = 1
    if "same_price" in options:
        ratios[:, 2] = ratios[:, 0] * price[0] / price[2]
    best = fit.optimal_prices(today, **REGULAR, bounds=(0.7, 1.4), **options)
    ratios = np.vstack([np.ones(3), best.table.optimal / price, ratios])
    units = on_a_grid(fit, 0, ratios) * counted
    allowed = (units.sum(axis=1) / units[0].sum() > options.get("min_volume", 0) - 1e-6) & (
        ratios @ (units[0] * price) / (units[0] @ price) < options.get("max_index", 9) + 1e-6
    )
    allowed &= (np.abs(ratios - 1.05) < 0.35 + 1e-9).all(axis=1)
    gains = ((ratios * price - cost) * units).sum(axis=1) - (price - cost) @ units[0]
    assert allowed[1]
    assert best.gain == pytest.approx(gains[1])
    assert 0 <= gains[1] - gains[2:][allowed[2:]].max() + 1e-6 < 0.02 * price @ units[0]
    on_bound = np.isclose(ratios[1], 0.7) | np.isclose(ratios[1], 1.4)
    assert (best.table.at_bound >= on_bound).all()
    if "same_price" in options:
        assert best.table.optimal.iloc[0] == pytest.approx(best.table.optimal.iloc[2])
    else:
        assert best.table.at_bound.tolist() == on_bound.tolist()


def test_one_price_across_stores_is_best_for_their_sum(fit):
    today = TODAY.assign(low=0.3, high=np.where(TODAY.store, 3.0, 2.5))
    best = fit.optimal_prices(today, **REGULAR, bounds=("low", "high"), items=1, same_price="item")
    levels, total = np.linspace(1.5, 6, 901), 0
    for store, rows in TODAY.groupby("store"):
        ratios = np.ones((len(levels), 3))
        ratios[:, 1] = levels / rows.regular.iloc[1]
        total += on_a_grid(fit, store, ratios)[:, 1] * (levels - rows.cost.iloc[1])
    np.testing.assert_allclose(
        best.table.query("item == 1").optimal, levels[total.argmax()], atol=0.005
    )
    assert best.table.query("item != 1").eval("optimal == current and not at_bound").all()


def test_the_default_bounds_are_the_range_of_the_data_and_a_wider_price_is_marked(fit):
    dear = TODAY.assign(cost=2 * TODAY.regular).sample(frac=1, random_state=0)
    highest = DATA.groupby(["store", "item"]).regular.transform("max")[dear.index]
    table = fit.optimal_prices(dear, **REGULAR).table
    pd.testing.assert_series_equal(table.optimal, highest, check_names=False)
    assert table.at_bound.all()
    assert not table.outside_data.any()
    assert fit.optimal_prices(dear, **REGULAR, bounds=(1, 3)).table.outside_data.all()


def test_an_item_whose_price_never_moved_is_marked_and_held():
    constant = (DATA.store == 1) & (DATA.item == 2)
    fit = quick(MODEL, DATA.assign(regular=DATA.regular.mask(constant, 3.0)), draws=5)
    with pytest.warns(mb.IdentificationWarning, match="store=1, item=2"):
        table = fit.optimal_prices(TODAY, **REGULAR, bounds=(0.8, 1.2)).table
    assert table.identified.tolist() == [True] * 5 + [False]
    assert (table.optimal.iloc[5], table.at_bound.iloc[5]) == (table.current.iloc[5], False)


def test_an_item_without_a_row_is_off_the_shelf_under_own_dynamics():
    data = shelf(2, stores=2, items=5, weeks=60)[0].assign(feature=lambda d: d.index % 5 == 0)
    model = replace(MODEL, dynamics="own", controls="feature", exog="week")
    fit, today = quick(model, data, draws=5), data.query("week == 60").iloc[1:]
    found = fit.optimal_prices(today.assign(week=70), **REGULAR).table.current_units
    pd.testing.assert_series_equal(
        found, fit.predict(today.assign(week=70)).sales, check_names=False
    )
    bare = fit.promotion_effects(
        today.drop(columns=["week", "feature"]), instrument="promo", cost="cost"
    )
    assert len(bare) == len(today) + 3


def with_value(column, value):
    return TODAY.assign(**{column: TODAY[column].where(TODAY.item + TODAY.store > 0, value)})


@pytest.mark.parametrize(
    ("current", "options", "message"),
    [
        (with_value("cost", np.nan), {}, "cost 'cost' is missing.*store=0, item=0"),
        (with_value("cost", -1), {}, "cost 'cost' is negative.*store=0, item=0"),
        (with_value("item", 7), {}, "no such item.*item=7"),
        (with_value("store", 7), {}, "no such store.*store=7"),
        (with_value("regular", 0), {}, "'regular' is zero or negative"),
        (DATA, {}, "one week's rows"),
        (TODAY, {"items": [5]}, "no item 5"),
        (TODAY, {"instrument": "reglar"}, "Did you mean 'regular'"),
        (TODAY, {"price": "promo"}, "not part of the shelf price"),
        (TODAY, {"bounds": (1.1, 0.9)}, "lowest ratio"),
        (
            TODAY,
            {"bounds": (0.99, 1.01), "same_price": "store"},
            "same_price.* and bounds conflict",
        ),
        (TODAY, {"bounds": (0.9, 1.1), "min_volume": 5, "max_index": 1}, "min_volume=5 in store=0"),
        (TODAY, {"bounds": (1, 1.1), "max_index": 0.9}, "max_index=0.9 in store=0"),
    ],
)
def test_a_bad_question_is_refused_by_name(fit, current, options, message):
    with pytest.raises(ValueError, match=message):
        fit.optimal_prices(current, **REGULAR | options)


@pytest.mark.parametrize(
    ("plan", "baseline", "message"),
    [
        ("week != 153", "week > 0", "plan lacks week=153 for store=0"),
        ("week > 0", "store == 0", "baseline lacks week=151 for store=1"),
        ("week != 152", "week != 152", "lacks the week after week=151"),
    ],
)
def test_a_plan_that_lacks_weeks_is_refused(fit, plan, baseline, message):
    rows = weeks_of(TODAY, 151, 3)
    with pytest.raises(mb.DataError, match=message):
        fit.profit(rows.query(plan), rows.query(baseline), cost="cost")


def decide(fit):
    """Each method's expected units of the first store's first item."""
    weeks = weeks_of(TODAY, 200, 1)
    return [
        lambda: fit.optimal_prices(TODAY, **REGULAR).table.current_units.iloc[0],
        lambda: fit.promotion_effects(TODAY, instrument="promo", cost="cost").usual_units[0],
        lambda: fit.profit(weeks, weeks, cost="cost").units[0],
    ]


@pytest.mark.parametrize(("extreme", "warns"), [(1, False), (4, True)])
def test_draws_near_a_unit_root_do_not_swamp_the_rest(extreme, warns, recwarn):
    fit = quick(replace(MODEL, dynamics="own"), DATA, draws=40, tune=60, chains=1)
    before = [method() for method in decide(fit)]
    fit._draws.units["adjustment"].to_numpy()[0, :extreme, 0] = -1e-6
    fit._draws.units["exog"].to_numpy()[0, :extreme, :, 0] = 1
    for method, usual in zip(decide(fit), before, strict=True):
        recwarn.clear()
        assert usual < method() < usual * (1 + 2 * extreme / 40)
        named = ["1 items (first store=0, item=0)" in str(w.message) for w in recwarn]
        assert sum(named) == warns


def test_a_loaded_fit_decides_alike_and_its_prices_plot(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    best, again = (f.optimal_prices(TODAY, **REGULAR) for f in (fit, mb.load(tmp_path / "fit.nc")))
    pd.testing.assert_frame_equal(again.table, best.table)
    dots = np.concatenate([part.get_offsets()[:, 0] for part in best.plot().collections])
    np.testing.assert_allclose(
        np.sort(dots), np.sort(100 * (best.table.optimal / best.table.current - 1))
    )
    pyplot.close("all")


def small_shelf():
    data = mb.error_correction.simulate(seed=1, categories=4, brands=2, weeks=200)[0]
    return data, data.query("week == 200").assign(promo=1.0, cost=1.0)


def test_prices_from_a_fit_in_which_dearer_items_sell_more_are_warned_of(recwarn):
    data, today = small_shelf()
    for power, warns in [(0, False), (4, True)]:
        fit = quick(error_correction(), data.eval(f"sales = sales * regular ** {power}"), tune=100)
        fit.optimal_prices(today, instrument="regular", cost="cost")
        assert any("raises the sales" in str(found.message) for found in recwarn) == warns


def test_a_decision_repeats_that_the_chains_are_far_apart():
    data, today = small_shelf()
    fit = quick(error_correction(), data, chains=2)
    fit.posterior["own_immediate"] += 10 * fit.posterior["chain"]
    for decide in (fit.optimal_prices, fit.promotion_effects):
        with pytest.warns(mb.ConvergenceWarning, match="Do not act on it"):
            decide(today, instrument="promo", cost="cost")

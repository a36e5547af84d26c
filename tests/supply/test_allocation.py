"""Sharing a budget among units and inputs."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import mktbayes as mb
from mktbayes.supply._postestimation.optimum import ResponseCurves, equalise_marginal_products
from support.fitting import cobb_douglas, quick

LONGER = {"draws": 600, "tune": 400}
INPUTS, PRICES = ["promo", "branches"], ["promo_price", "branches_price"]


@pytest.fixture(scope="module")
def regions_fit(regions):
    return quick(cobb_douglas("random_effects", per="size", unit="name"), regions, **LONGER)


def expected_output(fit, data, weights):
    """A function from the units' promotion, `weights` times that per head, to output by draw."""
    units = "log_intercept" in fit.units
    posterior = fit.posterior.sel(draw=fit.units.draw) if units else fit.posterior
    intercepts, exponents = (
        x.to_numpy().reshape(x.sizes["chain"] * x.sizes["draw"], -1)
        for x in ((fit.units if units else posterior).log_intercept, posterior.exponent)
    )
    scale = (
        weights * np.exp(intercepts) * (data.branches / data["size"]).to_numpy() ** exponents[:, 1:]
    )
    return lambda amounts: (scale * (np.asarray(amounts) / weights) ** exponents[:, :1]).sum(axis=1)


@pytest.mark.parametrize(
    "options", [{}, {"weighted": False}, {"budget": 30, "bounds": (2.5, np.linspace(3, 4.5, 9))}]
)
def test_allocate_matches_a_general_optimiser(regions_fit, regions, options):
    found = regions_fit.allocate("promo", **options)
    table, weights = found.table, regions["size"].to_numpy() ** options.get("weighted", True)
    output, budget = expected_output(regions_fit, regions, weights), table.optimal.sum()
    assert budget == pytest.approx(
        options.get("budget", (regions.promo / regions["size"]) @ weights)
    )
    best = optimize.minimize(
        lambda amounts: -output(amounts).mean(),
        np.full(9, budget / 9),
        bounds=optimize.Bounds(*options.get("bounds", (1e-6, np.inf))),
        constraints=optimize.LinearConstraint(np.ones(9), budget, budget),
        tol=1e-12,
    )
    assert (found.method, list(table.index)) == ("exact", list(regions.name))
    np.testing.assert_allclose(table.optimal, best.x, rtol=1e-3)
    gains = output(table.optimal) - output(table.observed)
    expected = [gains.mean(), *np.quantile(gains, [0.025, 0.975])]
    np.testing.assert_allclose([found.gain, found.gain_low, found.gain_high], expected)
    np.testing.assert_allclose(found.plot().lines[0].get_ydata(), table.optimal)
    plt.close("all")


def test_increasing_returns_are_annealed_to_a_corner_with_a_warning(regions):
    noise = np.random.default_rng(0).normal(0, 0.1, 9)
    per_head = (regions.promo / regions["size"]) ** 1.4 * (
        regions.branches / regions["size"]
    ) ** 0.3
    data = regions.assign(customers=regions["size"] * (per_head + noise))
    fit = quick(cobb_douglas(per="size"), data, draws=100, tune=400)
    with pytest.warns(mb.IdentificationWarning, match="annealing"):
        found = fit.allocate("promo")
    output = expected_output(fit, data, data["size"].to_numpy())
    best = max(output(corner).mean() for corner in data.promo.sum() * np.eye(9))
    assert found.method == "annealing"
    assert found.table.optimal_output.sum() == pytest.approx(best, rel=1e-6)


def test_bad_allocations_are_refused(regions_fit):
    for arguments, message in [
        (("prom",), "Did you mean 'promo'"),
        (("promo", 100, (0, 1)), "allow a total from 0 to 9"),
        (("promo", None, (pd.Series(np.ones(9)), None)), "index, named 'name'"),
        (("promo", None, ([1, 2], None)), "one for each of 9 units"),
        (("promo", -1), "budget"),
    ]:
        with pytest.raises(ValueError, match=message):
            regions_fit.allocate(*arguments)


@pytest.fixture(scope="module")
def priced(regions):
    data = mb.supply.simulate(seed=0, model="cobb_douglas", rows=9, prices=True)[0]
    data[["customers", *INPUTS]] = data[["customers", *INPUTS]].mul(regions["size"], axis=0)
    data = data.assign(size=regions["size"])[::-1]
    return data, quick(cobb_douglas("fixed_effects", prices=PRICES, per="size"), data, **LONGER)


@pytest.mark.parametrize("bounds", [None, (0.5, 6), {"promo": (2, None), "branches": (None, 3)}])
def test_several_inputs_share_a_budget_as_a_general_optimiser_would(priced, bounds):
    data, fit = priced
    found, price = fit.allocate(INPUTS, 60, bounds), data[PRICES].to_numpy()
    size, exponent = data["size"].to_numpy(), fit.posterior.exponent.to_numpy().reshape(-1, 2)
    scale = np.exp(fit.posterior.log_intercept.to_numpy().reshape(-1, 1)) * size

    def output(logs):
        return (scale * np.exp(exponent @ (logs.reshape(9, 2).T - np.log(size)))).sum(axis=1).mean()

    pairs = [bounds[name] if isinstance(bounds, dict) else bounds or (0, 0) for name in INPUTS]
    best = optimize.minimize(
        lambda logs: -output(logs),
        np.zeros(18),
        bounds=[(np.log(low or 1e-9), np.log(high or 1e4)) for low, high in pairs] * 9,
        constraints={"type": "eq", "fun": lambda logs: np.exp(logs) @ price.ravel() - 60},
        tol=1e-13,
    )
    assert (found.method, found.budget) == ("exact", 60)
    np.testing.assert_allclose(found.table["optimal"], np.exp(best.x).reshape(9, 2), rtol=1e-3)
    np.testing.assert_allclose(found.table["observed"], data[INPUTS])
    assert found.gain == pytest.approx(-best.fun - output(np.log(data[INPUTS].to_numpy())))
    np.testing.assert_allclose(
        found.plot().lines[1].get_ydata(), found.table["optimal", "branches"]
    )
    plt.close("all")


def test_the_budget_is_in_money_at_the_fitted_prices_or_at_others(priced, regions_fit):
    data, fit = priced
    one = fit.allocate("promo")
    assert one.table.optimal @ data.promo_price == pytest.approx(data.promo @ data.promo_price)
    assert 0 < one.gain < fit.allocate().gain
    dearer = fit.allocate(prices={"promo": 2 * data.promo_price.sort_index()}, budget=60)
    assert (dearer.table["optimal"].to_numpy() * data[PRICES] @ [2, 1]).sum() == pytest.approx(60)
    in_money = regions_fit.allocate(prices=1).table
    assert in_money["optimal"].sum().sum() == pytest.approx(in_money["observed"].sum().sum())
    for options, message in [
        ({}, "'promo' has none.*prices=1"),
        ({"prices": {"promo": 1, "brnches": 2}}, "Did you mean 'branches'"),
        ({"prices": 0}, "positive"),
        ({"input": ["promo", "promo"]}, "each once"),
        ({"input": "promo", "bounds": {"branches": (0, 1)}}, "not among"),
    ]:
        with pytest.raises(ValueError, match=message):
            regions_fit.allocate(**options)


def test_increasing_returns_over_several_inputs_go_to_the_cheapest_unit(priced):
    data = priced[0].assign(promo=np.linspace(1, 5, 9), branches=np.arange(9) % 4 + 1.0)
    noise = np.random.default_rng(0).normal(0, 0.02, 9)
    data["customers"] = data.promo**0.7 * data.branches**0.6 + noise
    with pytest.warns(mb.IdentificationWarning, match="local search"):
        found = quick(cobb_douglas(prices=PRICES), data, draws=50, tune=400).allocate()
    cheapest = (data.promo_price**0.7 * data.branches_price**0.6).idxmin()
    spending = found.table["optimal"].loc[cheapest].to_numpy() * data.loc[cheapest, PRICES]
    np.testing.assert_allclose(spending / found.budget, [7 / 13, 6 / 13], atol=0.01)


@given(st.integers(0, 2**32), st.integers(1, 5), st.sampled_from([1e-6, 1, 1e9]))
def test_no_transfer_within_the_bounds_gains_at_the_optimum(seed, inputs, size):
    rng = np.random.default_rng(seed)
    exponent = rng.dirichlet(np.append(np.full(inputs, 2), rng.uniform(0.5, 3)), 8)[:, :-1]
    curves = ResponseCurves(rng.normal(0, 2, (8, 6)), exponent)
    low = size * rng.uniform(size=(6, inputs)) * rng.integers(2, size=(6, inputs))
    high = low + size * rng.exponential(2, low.shape)
    budget = low.sum() + rng.uniform(0.02, 0.98) * (high - low).sum()
    found = equalise_marginal_products(curves, budget, low, high.clip(max=budget))
    assert found.sum() == pytest.approx(budget, rel=1e-9)
    product = curves.outputs(found).T @ exponent / found
    can_rise, can_fall = found < high * (1 - 1e-8), found > low + 1e-8 * size
    assert product[can_rise].max() <= product[can_fall].min() * (1 + 1e-6)


def test_a_unit_that_may_have_none_of_an_input_makes_nothing_and_gets_no_other(priced):
    # Promotion does nothing here, so some draws of its exponent are tiny.
    data = priced[0].assign(promo=np.linspace(1, 5, 9), branches=np.arange(9) % 4 + 1.0)
    data["customers"] = data.branches**0.3 + np.random.default_rng(0).normal(0, 0.02, 9)
    fit = quick(cobb_douglas(prices=PRICES, positive=True), data, **LONGER)
    bounds = {"promo": (0, np.append(0, np.full(8, np.inf)))}
    assert fit.allocate("promo", bounds=bounds).table.optimal_output.iloc[0] == 0
    closed = fit.allocate(bounds=bounds).table.iloc[0]
    assert closed["optimal"].sum() == closed["optimal_output"].item() == 0
    # It still takes what no other unit may.
    forced = fit.allocate(budget=100, bounds={"promo": (0, 0)})
    assert forced.table["optimal", "branches"] @ data.branches_price == pytest.approx(100)

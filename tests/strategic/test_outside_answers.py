"""Answers from other packages: statsmodels, R, Stata, and the JAX model of bench/peers/."""

import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import mktbayes as mb
from support.fitting import GAME_KEYS

ROOT = Path(__file__).parents[2]
WORKLOAD = runpy.run_path(str(ROOT / "bench" / "workloads.py"))["strategic"]
# Of alpha and gamma, from bench/peers/strategic_jax.py.
HESSIAN_SE, ROBUST_SE = [0.1082563, 0.1191582], [0.1108566, 0.1244122]
PLAIN = {"rivals": False, "common_shock": False}
PETERSEN = {"player": "one", "market": "firm", "time": "year"}
COVS = {
    "hc0": "robust",
    "cluster_firm_raw": mb.HAC(site="firm"),
    "cluster_year_raw": mb.HAC(lags=0),
    "driscoll_kraay_lag1": mb.HAC(lags=1),
    "driscoll_kraay_lag3": mb.HAC(lags=3),
    "panel_newey_west_lag3": mb.HAC(site="firm", lags=3),
}


@pytest.fixture(scope="module")
def oracles(public_data):
    found = json.loads((public_data / "oracles.json").read_text())
    return found["peer"] | found["published"]


@pytest.fixture(scope="module")
def petersen(public_data):
    return pd.read_csv(public_data / "petersen.csv").assign(one=1)


def test_the_workload_gives_the_jax_peers_optimum(each_build):
    formula = "ad ~ " + " + ".join(f"x{j}" for j in range(15))
    fit = mb.StrategicProbit(formula, **GAME_KEYS).fit(WORKLOAD()[0], cov="hessian")
    assert fit.llf == pytest.approx(-1156.3246, abs=5e-5)
    np.testing.assert_allclose(fit.params[["alpha", "gamma"]], [-0.901, 0.510], atol=5e-4)
    np.testing.assert_allclose(fit.bse[["alpha", "gamma"]], HESSIAN_SE, rtol=1e-4)
    np.testing.assert_allclose(fit.with_cov("robust").bse[["alpha", "gamma"]], ROBUST_SE, rtol=1e-4)


def test_without_rivals_or_a_shock_it_is_statsmodels_probit():
    data = sm.datasets.spector.load_pandas().data.assign(one=1).reset_index()
    model = mb.StrategicProbit("GRADE ~ GPA + TUCE + PSI", player="one", market="index", **PLAIN)
    fit = model.fit(data)
    peer = sm.Probit(data.GRADE, sm.add_constant(data[["GPA", "TUCE", "PSI"]]))
    for cov, kind in [("hessian", "nonrobust"), ("robust", "HC0")]:
        expected = peer.fit(disp=False, cov_type=kind)
        np.testing.assert_allclose(fit.with_cov(cov).bse, expected.bse, rtol=1e-5)
    np.testing.assert_allclose(fit.params, expected.params, rtol=1e-5)
    effects, peer_effects = fit.marginal_effects(), expected.get_margeff()
    np.testing.assert_allclose(effects.total, peer_effects.margeff, rtol=1e-5)
    np.testing.assert_allclose(effects.total_se, peer_effects.margeff_se, rtol=1e-5)


def test_driscoll_kraay_errors_match_statsmodels_on_grunfelds_firms():
    data = sm.datasets.grunfeld.load_pandas().data.astype({"year": int}).assign(one=1)
    rule = mb.strategic.LinearRule("invest ~ value + capital", **PETERSEN)
    options = {
        "time": data.year.to_numpy() - data.year.min(),
        "maxlags": 2,
        "use_correction": False,
    }
    peer = sm.OLS(data.invest, sm.add_constant(data[["value", "capital"]]))
    expected = peer.fit(cov_type="hac-groupsum", cov_kwds=options)
    np.testing.assert_allclose(rule.fit(data, cov=mb.HAC(lags=2)).bse, expected.bse, rtol=1e-9)


def test_without_rivals_or_a_shock_it_is_statas_probit(public_data, oracles):
    oracle = oracles["probit_mroz_observed_hessian"]
    data = pd.read_csv(public_data / "mroz.csv").assign(one=1).reset_index()
    formula = "lfp ~ " + " + ".join(oracle["terms"][1:])
    fit = mb.StrategicProbit(formula, player="one", market="index", **PLAIN).fit(
        data, cov="hessian"
    )
    np.testing.assert_allclose(fit.params, oracles["mroz_probit"]["coef"], rtol=1e-6)
    np.testing.assert_allclose(fit.bse, oracle["se"], rtol=0, atol=2e-7)
    assert fit.llf == pytest.approx(oracles["mroz_probit"]["loglik"], abs=1e-8)


def test_a_probits_hac_matches_statsmodels(petersen, oracles):
    fit = mb.StrategicProbit("I(y > 0) ~ x", **PETERSEN, **PLAIN).fit(petersen)
    for name in ("cluster_firm_raw", "driscoll_kraay_lag3"):
        expected = oracles["petersen_probit_statsmodels"][name]["se"]
        np.testing.assert_allclose(fit.with_cov(COVS[name]).bse, expected, rtol=1e-6)


def test_least_squares_hac_matches_sandwich_and_stata(petersen, oracles):
    oracle = oracles["petersen_ols"]
    fit = mb.strategic.LinearRule("y ~ x", **PETERSEN).fit(petersen, cov="hessian")
    np.testing.assert_allclose([fit.params, fit.bse], [oracle["coef"], oracle["se"]], rtol=1e-10)
    for name, cov in COVS.items():
        expected = oracle["vcov"][name]["matrix"]
        np.testing.assert_allclose(fit.with_cov(cov).cov_params(), expected, rtol=1e-9)
    stata = oracles["driscoll_kraay_petersen"]["se"]
    np.testing.assert_allclose(fit.with_cov(mb.HAC(lags=1)).bse, stata, rtol=0, atol=1e-7)


def test_newey_west_and_two_stage_least_squares_match_r(public_data, oracles):
    data = pd.read_csv(public_data / "tuna.csv").query("brand == 'star_kist' and week <= 210")
    formula, data = "log(units) ~ log(price) + display", data.assign(store=0)
    fit = mb.strategic.LinearRule(formula, **GAME_KEYS).fit(data, cov=mb.HAC(lags=4))
    np.testing.assert_allclose(fit.bse, oracles["tuna_newey_west"]["vcov"]["lag4"]["se"], rtol=1e-9)
    rule = mb.strategic.LinearRule(
        formula, instruments="log(wholesale_price) + display", **GAME_KEYS
    )
    fit, oracle = rule.fit(data, cov="hessian"), oracles["tuna_demand_iv"]
    np.testing.assert_allclose([fit.params, fit.bse], [oracle["coef"], oracle["se"]], rtol=1e-9)
    assert fit.sigma == pytest.approx(oracle["sigma"])


def test_cereal_brands_take_turns_on_display(public_data):
    data = pd.read_csv(public_data / "frat.csv.gz").query("category == 'cereal' and price > 0")
    keys = {"player": "brand", "market": "store", "time": "week"}
    states = mb.strategic.state_variables(data, ad="display", unseen_ads="none", **keys)
    data = data.assign(**states)
    formula = "display ~ lag_display + log(weeks_since_display) + feature + C(brand)"
    model = mb.StrategicProbit(formula, common_shock=False, missing="drop", **keys)
    with pytest.warns(mb.DataWarning, match="Dropped"):
        fit = model.fit(data, cov=mb.HAC(site="store"))
    assert fit.converged
    assert fit.tvalues["alpha"] < -3

"""The supply models against other packages, stored results and brute-force integration."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import integrate, stats
from scipy.special import gammaln, logsumexp

import mktbayes as mb
from mktbayes.priors import InverseWishart
from mktbayes.supply._sampler.pricing_layout import PricingLayout
from mktbayes.supply._sampler.production_layout import FIXED_EFFECTS, FREE, POSITIVE, RANDOM_EFFECTS
from mktbayes.supply._sampler.sampler import log_density
from support import supply_twin as twin
from support.fitting import pricing, quick
from support.joint import variants

STORIES = ["none", "random_costs", "common_shocks", "varying_elasticity"]


def test_demand_under_flat_priors_matches_statsmodels_on_the_copper_market():
    """With a variance prior of shape 1 and a tiny scale, the posterior's moments are OLS's."""
    data = sm.datasets.copper.load_pandas().data
    data["log_income"] = np.log(data.INCOMEINDEX)
    design = np.column_stack([np.ones(len(data)), np.log(data.COPPERPRICE), data.log_income])
    ols = sm.OLS(np.log(data.WORLDCONSUMPTION.to_numpy()), design).fit()
    priors = mb.supply.PricingPriors(coef_sd=1e4, variance_shape=1, variance_scale=1e-9)
    model = mb.MonopolyPricing(
        quantity="WORLDCONSUMPTION", price="COPPERPRICE", controls=["log_income"], priors=priors
    )
    fit = quick(model, data, draws=4000, tune=1000)
    summary = fit.summary().loc[["intercept", "elasticity", "coef[log_income]"]]
    assert (abs(summary["mean"] - ols.params) < 4 * summary.mcse).all()
    np.testing.assert_allclose(summary.sd, ols.bse, rtol=0.05)

    # Where the coefficients' prior is flat, the marginal likelihood has a closed form.
    shape = 1 + ols.df_resid / 2
    expected = np.log(priors.variance_scale) + gammaln(shape) - shape * np.log(ols.ssr / 2)
    expected += np.linalg.slogdet(ols.normalized_cov_params)[1] / 2
    expected -= 3 * np.log(priors.coef_sd) + ols.nobs / 2 * np.log(2 * np.pi)
    evidence = fit.conditional_evidence()
    assert abs(evidence.value - expected) < 4 * evidence.se < 0.1


@pytest.mark.filterwarnings("error::mktbayes.ConvergenceWarning")
@pytest.mark.parametrize("source", variants(STORIES, "none"))
def test_default_settings_give_the_known_evidence(public_data, source):
    known = json.loads((public_data / "pricing_evidence.json").read_text())[source]
    data = mb.supply.simulate(seed=0, supply=None if source == "none" else source)[0]
    for story in STORIES:
        fit = pricing(None if story == "none" else story).fit(data, seed=1, progress=False)
        assert fit.conditional_evidence().value == pytest.approx(known[story][0], abs=0.1)
        assert fit.conditional_evidence("gelfand_dey").value == pytest.approx(
            known[story][0], abs=0.3
        )


@pytest.mark.parametrize(
    ("elasticity", "variance", "supply_variance"),
    [(-2, 0.15, 0.1), (-20, 0.1, 0.05), (-0.8, 0.3, 0.4), (-1.3, 0.01, 0.003), (-4, 3, 0.01)],
)
def test_the_quadrature_over_elasticities_matches_a_fine_grid(
    elasticity, variance, supply_variance, each_build
):
    rng = np.random.default_rng(0)
    elasticities = np.minimum(rng.normal(elasticity, variance**0.5, 3), -1.05)
    margin = np.log(elasticities / (1 + elasticities)) + rng.normal(0, supply_variance**0.5, 3)
    values = np.column_stack(
        [1 + elasticities * (margin + 1) + rng.normal(0, 0.3, 3), margin + 1, margin]
    )
    layout = PricingLayout.from_rows(
        values, np.ones(3, bool), "varying_elasticity", False, twin.PRICING
    )
    variances = np.array([supply_variance, variance, 0.09])
    point = [elasticity, *np.log(variances[:2]), 1 + elasticity * layout.centre[0], np.log(0.09)]
    expected = stats.norm.logpdf([1, elasticity], 0, 1.5).sum()
    expected += (stats.invgamma.logpdf(variances, 4, scale=0.6) + np.log(variances)).sum()
    b = -1 - np.geomspace(40, 1e-7, 200_001)
    for quantity, price, row_margin in values:
        density = stats.norm.pdf(b, elasticity, variance**0.5) * stats.norm.pdf(
            quantity, 1 + b * price, 0.3
        )
        density *= stats.norm.pdf(row_margin, np.log(b / (1 + b)), supply_variance**0.5)
        expected += np.log(integrate.simpson(density, x=b))
    assert log_density(layout, np.array(point)) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("story", "inputs"),
    [(FREE, 2), (POSITIVE, 2), (FIXED_EFFECTS, 2), (FIXED_EFFECTS, 3), (RANDOM_EFFECTS, 2)],
)
def test_the_cobb_douglas_evidence_matches_averaging_over_the_prior(story, inputs):
    """On three ordinary rows and with narrow priors, where that plain average is precise."""
    priors = replace(
        twin.PRODUCTION, exponent_sd=0.25, allocation_cov=InverseWishart(scale=6, extra_df=8)
    )
    values = np.array([[0.9, -1.6, -2.9, -2], [0.1, -3.1, -1.9, -3], [0.7, -2.2, -2.4, -1.2]])
    values, rng = values[:, : 1 + inputs], np.random.default_rng(story)
    draws = twin.draw_production(
        rng, story, inputs, 60_000 if story == RANDOM_EFFECTS else 300_000, priors
    )
    logs = twin.production_likelihoods(draws, values)
    supply, joint = (np.exp(part - logsumexp(part)) for part in logs)
    expected, error = logsumexp(logs[1]) - logsumexp(logs[0]), np.linalg.norm(joint - supply)
    model = mb.CobbDouglas(
        output="customers", inputs=list("abc"[:inputs]), positive=story == POSITIVE, priors=priors,
        supply=[None, None, "fixed_effects", "random_effects"][story],
    )  # fmt: skip
    found = quick(model, twin.region_table(values), draws=4000, tune=500).conditional_evidence()
    assert np.hypot(error, found.se) < 0.04
    assert abs(found.value - expected) < 4 * np.hypot(error, found.se)


@pytest.mark.long
def test_a_fits_errors_match_the_spread_over_seeds():
    data = mb.supply.simulate(seed=0)[0]
    fits = [quick(pricing("common_shocks"), data, draws=800, tune=400, seed=s) for s in range(50)]
    for method in ("bridge", "gelfand_dey"):
        found = [fit.conditional_evidence(method) for fit in fits]
        values, errors = np.array([(evidence.value, evidence.se) for evidence in found]).T
        assert 0.7 < values.std(ddof=1) / np.sqrt(np.mean(errors**2)) < 1.3


def test_the_general_estimators_match_mcmcpack(public_data):
    oracle = json.loads((public_data / "oracles.json").read_text())["peer"]
    data = pd.read_csv(public_data / "equipment.csv")
    y, *x = np.log(data[["value_added", "capital", "labor"]].to_numpy().T / data.firms.to_numpy())
    x, rng, variance, draws = np.column_stack([y**0, *x]), np.random.default_rng(0), 0.1, []
    for _ in range(4000):
        cov = np.linalg.inv(x.T @ x / variance + 0.1 * np.eye(3))
        coef = cov @ x.T @ y / variance + np.linalg.cholesky(cov) @ rng.normal(size=3)
        variance = (0.1 + np.square(y - x @ coef).sum() / 2) / rng.gamma(2 + len(y) / 2)
        draws.append([*coef, variance])

    def density(points):
        coef, variance = points[:, :3], np.abs(points[:, 3:])
        prior = stats.norm.logpdf(coef, 0, 10**0.5).sum(axis=1)
        prior += stats.invgamma.logpdf(points[:, 3], 2, scale=0.1)
        return prior + stats.norm.logpdf(y, coef @ x.T, variance**0.5).sum(axis=1)

    known = oracle["equipment_marginal_likelihood"]["log_marginal_likelihood"]
    for estimator in (mb.evidence.bridge_sampling, mb.evidence.gelfand_dey):
        found = estimator(draws[100:], density)
        assert abs(found.value - known) < 4 * found.se < 0.15

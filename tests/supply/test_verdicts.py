"""What `compare` says of supply stories, with and without input prices."""

import json
import pickle
import re
import warnings
from dataclasses import asdict, replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import log_ndtr, logsumexp

import mktbayes as mb
from mktbayes.priors import InverseWishart
from mktbayes.supply import simulate
from mktbayes.supply._sampler.production_layout import FIXED_EFFECTS, RANDOM_EFFECTS
from support import supply_twin as twin
from support.fitting import cobb_douglas, pricing, quick

PRICES = ["promo_price", "branches_price"]
SETTINGS = {"draws": 1000, "tune": 500}


def compare(story, data, wrap=lambda fit: fit):
    models = {"demand": replace(story, supply=None), "story": story}
    return mb.compare({name: wrap(quick(m, data, **SETTINGS)) for name, m in models.items()})


def log_mean(logs):
    """With its Monte Carlo error."""
    weights = np.exp(logs - logsumexp(logs))
    return logsumexp(logs) - np.log(len(logs)), np.linalg.norm(weights - weights.mean())


def test_a_story_that_fits_any_inputs_is_not_chosen_for_its_constraints():
    data = simulate(seed=0, model="cobb_douglas", supply=None)[0]
    with pytest.warns(mb.IdentificationWarning, match="cannot test 'story'.*prices="):
        table = compare(cobb_douglas("fixed_effects"), data)
    story = table.loc["story"]
    assert table.index[0] == "story"
    assert table.chosen.to_dict() == table.testable.to_dict() == {"story": False, "demand": True}
    # The simplex holds this share of the free prior, and all of the posterior.
    share = (2 * stats.norm.cdf(0.5**0.5) - 1) ** 2 / 4
    assert story.constraint_gain == pytest.approx(-np.log(share), abs=0.1)
    lead = story.log_evidence - table.log_evidence["demand"]
    assert story.constraint_gain + story.behaviour_gain == pytest.approx(lead)


def test_without_costs_prices_cannot_test_a_markup():
    data = simulate(seed=0, rows=200)[0]
    with pytest.warns(mb.IdentificationWarning, match="cannot test 'story'.*cost="):
        story = compare(pricing("random_costs", cost=None), data).loc["story"]
    assert story.constraint_gain == pytest.approx(-log_ndtr(-0.1), abs=0.05)
    assert abs(story.behaviour_gain) < 0.1
    assert not story.chosen


@pytest.mark.parametrize(("gain", "chosen"), [(2.9, False), (3.1, True)])
def test_a_story_that_can_mimic_any_firm_needs_strong_evidence(gain, chosen, regions):
    fit = quick(cobb_douglas("random_effects"), regions)
    with warnings.catch_warnings(action="ignore"):
        story = fit.conditional_evidence()._story
    story.free_evidence = story.constrained_evidence = lambda: mb.evidence.Evidence(0, 0, "bridge")
    evidence = mb.evidence.Evidence(gain, 0.01, "bridge")
    object.__setattr__(evidence, "_story", story)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert mb.compare({"story": evidence}).chosen.item() == chosen
    assert any("needs a behaviour gain of 3" in str(w.message) for w in caught) != chosen


@pytest.mark.parametrize("supply", ["fixed_effects", None])
def test_prices_tell_an_optimal_allocation_from_a_random_one(supply):
    data, truth = simulate(seed=0, model="cobb_douglas", supply=supply, prices=True, rows=60)
    model = cobb_douglas("fixed_effects", prices=PRICES)
    table = compare(model, data, lambda fit: pickle.loads(pickle.dumps(fit.conditional_evidence())))
    assert table.testable.all()
    assert table.chosen["story"] == (table.behaviour_gain["story"] > 0) == bool(supply)
    fit = quick(model, data, **SETTINGS)
    assert json.loads(json.dumps(asdict(fit.conditional_evidence())))["method"] == "bridge"
    if supply:
        draws = ["chain", "draw"]
        z = (fit.posterior.mean(draws) - truth) / fit.posterior.std(draws)
        assert set(fit.posterior) == set(truth)
        assert max(np.abs(z[name]).max() for name in truth) < 3.5
    else:
        with pytest.warns(mb.IdentificationWarning, match="none is chosen"):
            assert not mb.compare({"story": fit}).chosen.any()


@pytest.mark.parametrize(
    ("story", "inputs"), [(FIXED_EFFECTS, 2), (FIXED_EFFECTS, 3), (RANDOM_EFFECTS, 2)]
)
def test_the_gains_with_prices_match_averaging_over_the_prior(story, inputs):
    priors = replace(
        twin.PRODUCTION, exponent_sd=0.5, allocation_cov=InverseWishart(scale=8, extra_df=8)
    )
    logs = np.array([[-1.6, -2.9, -2], [-3.1, -1.9, -3], [-2.2, -2.4, -1.2]])[:, :inputs]
    prices = np.array([[0.3, 0.9, -0.2], [1.0, -0.5, 0.6], [-0.4, 0.5, 0.1]])[:, :inputs]
    values, rng = np.column_stack([[0.9, 0.1, 0.7], logs, prices]), np.random.default_rng(story)
    count = 40_000 if story == RANDOM_EFFECTS else 200_000
    draws = twin.draw_production(rng, story, inputs, count, priors, prices=True)
    alone, joint = map(log_mean, twin.production_likelihoods(draws, values))
    del draws["allocation_cov"]
    baseline = log_mean(twin.production_likelihoods(draws, values)[1])
    data = twin.region_table(values[:, : 1 + inputs]).join(
        twin.region_table(values[:, [0, *range(-inputs, 0)]]).add_prefix("price_")
    )
    model = mb.CobbDouglas(
        output="customers", inputs=list("abc"[:inputs]), priors=priors,
        prices=[f"price_{name}" for name in "abc"[:inputs]],
        supply="fixed_effects" if story == FIXED_EFFECTS else "random_effects",
    )  # fmt: skip
    found = mb.compare({"story": quick(model, data, draws=3000, tune=500)}).iloc[0]
    error = np.linalg.norm([alone[1], joint[1], found.se])
    assert abs(found.log_evidence - joint[0] + alone[0]) < 4 * error < 0.2
    error = np.hypot(baseline[1], found.behaviour_gain_se)
    assert abs(found.log_evidence - found.behaviour_gain - baseline[0]) < 4 * error < 0.15


@pytest.mark.parametrize("story", ["random_costs", "common_shocks", "varying_elasticity"])
def test_a_pricing_storys_baseline_matches_averaging_over_the_prior(story):
    data, rng, count = simulate(seed=0, rows=3)[0], np.random.default_rng(0), 10**6
    intercept, elasticity = rng.normal(0, twin.PRICING.coef_sd, (2, count, 1))
    sd, latent_sd = np.sqrt(0.6 / rng.gamma(4, size=(2, count, 1)))
    latent = latent_sd * rng.normal(size=(count, 3))
    elasticity = elasticity + latent * (story == "varying_elasticity")
    mean = (
        intercept + elasticity * np.log(data.price.to_numpy()) + latent * (story == "common_shocks")
    )
    kept = (elasticity < -1).all(axis=1)
    expected, error = log_mean(
        stats.norm.logpdf(np.log(data.units), mean[kept], sd[kept]).sum(axis=1)
    )
    fit = quick(pricing(story, priors=twin.PRICING), data, draws=2000, tune=500)
    found = mb.compare({"story": fit}).iloc[0]
    error = np.hypot(error, found.behaviour_gain_se)
    assert abs(found.log_evidence - found.behaviour_gain - expected) < 4 * error < 0.2


@pytest.mark.parametrize(
    ("model", "factors"),
    [
        (cobb_douglas("fixed_effects", prices=PRICES), {"customers": 1e6}),
        (cobb_douglas("fixed_effects", prices=PRICES), {"promo_price": 1e9, "branches_price": 1e9}),
        (cobb_douglas("random_effects"), {"customers": 1e-7, "promo": 1e3}),
        (pricing("random_costs"), {"units": 1e6, "price": 100, "cost": 100}),
        (pricing("varying_elasticity"), {"price": 100, "cost": 100}),
        (pricing("random_costs", controls=["cost_index"]), {"cost_index": 1e-4}),
    ],
)
def test_the_rescaling_that_a_warning_names_ends_it(model, factors):
    if isinstance(model, mb.CobbDouglas):
        data = simulate(seed=0, model="cobb_douglas", prices=True)[0]
    else:
        data = simulate(seed=0)[0].assign(cost_index=np.arange(52) % 2)
        data["units"] *= np.exp(data.cost_index)
    scaled = data.assign(**{name: data[name] * factor for name, factor in factors.items()})
    with pytest.warns(mb.IdentificationWarning, match="units of measure") as caught:
        fit = quick(model, scaled)
    steps = re.findall(r"(divide|multiply) '(\w+)' by ([\d,]+)", str(caught[0].message))
    assert {name for _, name, _ in steps} >= set(factors)
    for verb, name, factor in steps:
        scaled[name] *= float(factor.replace(",", "")) ** (1 if verb == "multiply" else -1)
    with warnings.catch_warnings(action="ignore"):
        assert "units of measure" in fit.conditional_evidence("newton_raftery").doubts[-1]
    with warnings.catch_warnings(action="error", category=mb.IdentificationWarning):
        quick(model, data), quick(model, scaled)


@pytest.mark.parametrize("model", [cobb_douglas(positive=True), cobb_douglas("fixed_effects")])
def test_outputs_of_very_different_sizes_need_no_long_warm_up(model):
    data = simulate(seed=1, model="cobb_douglas", prices=True)[0]
    assert quick(model, data, draws=500, tune=300).summary("exponent").r_hat.max() < 1.05


def test_a_fit_with_prices_is_saved_checked_and_predicts_without_them(tmp_path):
    data = simulate(seed=0, model="cobb_douglas", prices=True)[0]
    model = cobb_douglas("random_effects", prices=PRICES)
    fit = quick(model, data, draws=200, tune=200)
    fit.save(tmp_path / "fit.nc")
    loaded = mb.load(tmp_path / "fit.nc")
    assert loaded.model == model
    assert loaded.predict(data[["promo", "branches"]]).equals(fit.predict())
    assert fit.predictive_check().p_value.between(0.001, 0.999).all()
    assert len(model.prior_predictive(data, seed=0))
    with pytest.raises(mb.DataError, match="'promo_price' is zero or negative"):
        quick(model, data.assign(promo_price=data.promo_price.where(data.index != 3, 0)))
    for prices, message in [(PRICES[:1], "each of the 2"), (["promo", "rent"], "different col")]:
        with pytest.raises(ValueError, match=message):
            cobb_douglas(prices=prices)


def test_a_harmonic_mean_is_not_a_storys_baseline():
    data = simulate(seed=0)[0]
    story, demand = (quick(pricing(s), data, **SETTINGS) for s in ("random_costs", None))
    with warnings.catch_warnings(action="ignore"):
        harmonic = demand.conditional_evidence("newton_raftery")
    table = mb.compare({"story": story, "demand": harmonic})
    assert table.constraint_gain["story"] == pytest.approx(-log_ndtr(-0.1), abs=0.1)

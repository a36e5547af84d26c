"""Fits of simulated panels recover the true parameters, in each variant of the model."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mktbayes as mb
from mktbayes.results import scalars
from support.fitting import PAPER, assert_same_draws, changepoint, quick

pytestmark = pytest.mark.filterwarnings("error::mktbayes.IdentificationWarning")


def z_scores(fit, truth, names):
    table = fit.summary(names)
    values = {k: x.item() for k, x in scalars(truth[names].expand_dims(["chain", "draw"]))}
    return (table["mean"] - pd.Series(values)[table.index]) / table.sd


def longer_fit(model, data, **options):
    return quick(model, data, **{"draws": 600, "tune": 400} | options)


@pytest.mark.parametrize(
    ("effects", "times"), [([0.5], []), ([-0.4, 1], [2]), ([-1, 1, -0.5], [2, 3])]
)
def test_a_large_panel_gives_back_the_truth(effects, times):
    data, truth = mb.changepoint.simulate(seed=1, firms=400, effects=effects, response_times=times)
    fit = longer_fit(changepoint(changepoints=len(times)), data)
    names = ["effect", "rho", "first_stage", "coef", "error_cov"] + ["response_time"] * bool(times)
    assert z_scores(fit, truth, names).abs().max() < 4
    standard = (fit.unit_means.effect - truth.unit_effect) / fit.unit_sds.effect
    assert 0.85 < standard.std() < 1.15
    if times:
        first = fit.delay_probabilities().idxmax(axis=1)
        assert (first == truth.unit_delay[:, 0]).mean() > 0.85


def test_moderators_shift_effects_times_and_random_terms():
    data, truth = mb.changepoint.simulate(seed=2, firms=400)
    rng = np.random.default_rng(0)
    # Traits made from the firms' own values, so that each regression on one is known.
    time = truth.unit_response_time.to_numpy()[:, 0]
    slowness = 100 + 10 * (time + rng.normal(0, 1.5, 400))
    slope = 0.5 + 0.02 * (slowness - slowness.mean()) + rng.normal(0, 0.2, 400)
    data["slowness"], data["cost"] = slowness[data.firm], rng.normal(5, 1, len(data))
    data["y"] += slope[data.firm] * data.cost
    fit = longer_fit(changepoint(moderators="slowness", random="cost"), data)
    table = fit.summary()
    expected = {
        "response_time[1, slowness]": 0.05,
        "effect[1, slowness]": 0,
        "coef[cost]": 0.5,
        "coef[Intercept]": truth.coef[0].item(),
        "coef_moderation[cost, slowness]": 0.02,
        "coef_moderation[Intercept, slowness]": 0,
        "between_cov[coef:cost, coef:cost]": 0.04,
        "between_cov[coef:Intercept, coef:Intercept]": 0.01,
    }
    found = table.loc[list(expected)]
    assert ((found["mean"] - pd.Series(expected)) / found.sd).abs().max() < 4
    assert fit.posterior.moderator_mean.sel(moderator="slowness") == pytest.approx(slowness.mean())
    assert np.corrcoef(fit.unit_means.coef.sel(random_term="cost"), slope)[0, 1] > 0.97


def test_firms_own_trends_go_with_year_effects():
    data, truth = mb.changepoint.simulate(seed=1, firms=400)
    trend = np.random.default_rng(0).normal(0, 0.05, 400)
    data["y"] += trend[data.firm] * (data.year - 6.5)
    fit = longer_fit(changepoint(random="center(year)"), data)
    assert (fit.posterior.coef.sel(term="C(year)[T.12]") == 0).all()
    assert z_scores(fit, truth, ["effect", "response_time", "rho"]).abs().max() < 4
    row = fit.summary("between_cov[coef:center(year), coef:center(year)]").iloc[0]
    assert abs(row["mean"] - 0.05**2) < 4 * row.sd
    assert (data.y - fit.predict().treated).groupby(data.year).mean().abs().max() < 0.02


def test_latent_classes_are_found():
    data, _ = mb.changepoint.simulate(seed=1, firms=500, moderation=0.3, confounding=0.7)
    data["size"] = 50 + 10 * data["size"]
    fit = longer_fit(changepoint(moderators="size", latent_instruments="size"), data)
    expected = {
        "latent_intercept[size]": 50,
        "latent_gap[size]": 17,
        "latent_share[size]": 0.5,
        "effect[1, size]": 0.03,
        "between_cov[moderator:size, moderator:size]": 25,
        "between_cov[effect:1, moderator:size]": 0.7 * 0.4 * 5,
    }
    found = fit.summary(list(expected))
    assert ((found["mean"] - pd.Series(expected)) / found.sd).abs().max() < 4
    high = fit.unit_means.latent_instrument[:, 0].to_numpy()
    assert np.corrcoef(high, data.groupby("firm")["size"].first())[0, 1] > 0.8


@pytest.mark.parametrize(
    ("options", "absent"),
    [
        ({}, set()),
        ({"endogenous": False}, {"rho"}),
        ({"instruments": None}, {"rho", "first_stage"}),
        ({"delay": 2}, {"response_time"}),
        ({"delay": 2, "endogenous": False}, {"rho", "response_time"}),
        ({"changepoints": 0}, {"response_time"}),
    ],
)
def test_a_reduced_model_leaves_out_what_it_lacks(firms, options, absent):
    fit = quick(changepoint(**options, **PAPER), firms)
    every = {"effect", "response_time", "rho", "first_stage", "coef", "error_cov", "between_cov"}
    assert set(fit.posterior) == every - absent
    added = {"average_effect", "level_coef", "autocorrelation", "variance_spread"}
    assert set(quick(changepoint(**options), firms).posterior) == every - absent | added
    assert fit.posterior.effect.dims == ("chain", "draw", "stage", "moderator")
    assert fit.units.effect.dims == ("chain", "draw", "unit", "stage")
    if "delay" in options:
        assert (fit.units.delay == 2).all()


def test_without_endogeneity_the_doses_equation_does_not_move_the_outcomes(firms):
    kept, dropped = (
        longer_fit(changepoint(**options, levels="random"), firms, draws=4000).summary(
            ["effect", "response_time"]
        )
        for options in ({"endogenous": False}, {"instruments": None})
    )
    assert ((kept["mean"] - dropped["mean"]) / np.hypot(kept.mcse, dropped.mcse)).abs().max() < 4


def test_an_awkward_panel_gives_back_the_truth():
    """Entry in any period or never, doses that fall to zero, gaps, and short firms."""
    rng = np.random.default_rng(0)
    n, years = 500, 10
    entry = rng.integers(-2, years + 3, n)
    age = np.arange(years) - entry[:, None]
    dose = (age >= 0) * np.maximum(rng.normal(1, 1, age.shape), 0)
    delay = np.ceil(np.maximum(rng.normal(2, 1, (n, 1)), 0))
    effect = np.where(age < delay, rng.normal(-1, 0.3, (n, 1)), rng.normal(1, 0.3, (n, 1)))
    firm, year = np.indices(age.shape).reshape(2, -1)
    data = pd.DataFrame({"firm": firm, "year": year, "x": dose.ravel()})
    data["y"] = (effect * dose + rng.normal(0, 0.3, age.shape) + rng.normal(size=(n, 1))).ravel()
    data["entered"] = np.where(entry < years, entry, np.nan)[firm]
    data = data[(year != 5) & (rng.random(len(data)) < rng.uniform(0.1, 1.3, n)[firm])]
    fit = longer_fit(changepoint(instruments=None, entry="entered"), data)
    found = fit.summary(["effect", "response_time"])
    assert ((found["mean"] - [-1, 1, 2]) / found.sd).abs().max() < 4
    assert found.sd.max() < 0.1

    # A control's own effect is the population's.
    controls = data.firm[data.groupby("firm").x.transform("max") == 0].unique()
    effects = fit.units.effect.sel(unit=controls, stage=1)
    assert effects.mean() == pytest.approx(1, abs=0.1)
    assert effects.std() == pytest.approx(0.3, abs=0.07)


def test_entry_is_found_before_a_missing_outcome_drops_its_row(firms):
    firms["entered"] = firms.year.where(firms.x > 0).groupby(firms.firm).transform("min")
    firms.loc[firms.year == firms.entered, "y"] = np.nan
    with pytest.warns(mb.DataWarning, match="Dropped 30 of 360"):
        found, stated = (
            quick(changepoint(entry=entry), firms, missing="drop") for entry in (None, "entered")
        )
    assert_same_draws(found, stated)


@pytest.mark.parametrize("shape", [(1, 12), (2, 5), (40, 4)])
def test_the_smallest_panels_fit(shape):
    data = mb.changepoint.simulate(seed=1, firms=shape[0], years=shape[1])[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mb.IdentificationWarning)
        fit = longer_fit(changepoint("y ~ 1", instruments="loose", changepoints=2), data)
    assert all(np.isfinite(values).all() for values in fit.posterior.values())


def test_a_model_and_its_fit_pickle(firms):
    fit = quick(changepoint(random=["loose"], moderators="size", outcome="y ~ center(year)"), firms)
    again = pickle.loads(pickle.dumps(fit))
    assert again.model == fit.model
    xr.testing.assert_identical(again.posterior, fit.posterior)
    pd.testing.assert_frame_equal(again.predict(firms), fit.predict(firms))

"""Correlated levels, robust errors and shocks, on data that the paper's model gets wrong."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mktbayes as mb
from mktbayes.changepoint._postestimation.errors import draw_errors, draw_shocks, noise_sd
from mktbayes.changepoint._postestimation.unit_draws import gather_draws
from mktbayes.results import check_convergence
from support.fitting import PAPER, changepoint, quick

RUN = {"draws": 400, "tune": 400}


def model(**options):
    return changepoint(**{"instruments": None, "changepoints": 0} | options)


def ar1(rng, sd, autocorrelation, years):
    series = rng.normal(size=(len(sd), years)) * sd[:, None]
    series[:, 0] /= np.sqrt(1 - autocorrelation**2)
    for year in range(1, years):
        series[:, year] += autocorrelation * series[:, year - 1]
    return series


def panel(y, dose, **traits):
    firm, year = np.indices(y.shape).reshape(2, -1)
    columns = {name: values[firm] for name, values in traits.items()}
    return pd.DataFrame({"firm": firm, "year": year, "x": dose.ravel(), "y": y.ravel()} | columns)


def staggered(rng, units, years):
    return 1.0 * (np.arange(years) >= rng.integers(2, years + 3, (units, 1)))


def z(fit, name, truth):
    row = fit.summary(name).iloc[0]
    return (row["mean"] - truth) / row.sd


@pytest.fixture(scope="module")
def persistent():
    """An effect of 0.5, in states whose firms share a dose and shocks. A year in five is absent."""
    rng = np.random.default_rng(0)
    state, sd = np.arange(240) // 6, 0.3 / np.sqrt(rng.gamma(4, 1 / 4, 240))
    dose = staggered(rng, 40, 10)[state]
    y = ar1(rng, sd, 0.6, 10) + ar1(rng, np.full(40, 0.4), 0.8, 10)[state]
    y += rng.normal(size=(240, 1)) + 0.5 * dose
    data = panel(y, dose, state=state).sample(frac=0.8, random_state=0).sort_index()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mb.DataWarning)
        return quick(model(group="state"), data, **RUN), data, sd


def test_the_errors_and_the_shocks_are_recovered(persistent):
    fit, _, sd = persistent
    truth = {
        "average_effect": 0.5,
        "autocorrelation": 0.6,
        "variance_spread": 0.5,
        "shock_autocorrelation": 0.8,
        "error_cov": 0.09,
    }
    assert max(abs(z(fit, name, value)) for name, value in truth.items()) < 4
    assert fit.posterior.shock_sd.mean() == pytest.approx(0.4, rel=0.2)
    assert np.corrcoef(fit.unit_means.error_sd, sd)[0, 1] > 0.55


def test_shared_shocks_widen_the_interval(persistent):
    fit, data, _ = persistent
    alone = quick(model(), data, **RUN)
    assert fit.average_effect().sd > 1.7 * alone.average_effect().sd


def test_replicated_errors_have_the_fitted_variance_and_persistence(persistent):
    fit, rng = persistent[0], np.random.default_rng(0)
    obs, draws = fit._obs, gather_draws(fit, fit._coef)
    errors = draw_errors(obs, draws, np.arange(len(obs.unit)), rng)
    for gap in (1, 2):
        at = np.flatnonzero(obs.gaps == gap)
        standard = errors / draws.error_sd[:, obs.unit]
        found = np.corrcoef(standard[:, at].ravel(), standard[:, at - 1].ravel())[0, 1]
        assert found == pytest.approx((draws.parts["autocorrelation"] ** gap).mean(), abs=0.03)
    total = errors + draw_shocks(obs, draws, rng)[:, obs.shock_index]
    assert (total / noise_sd(draws)[:, obs.unit]).std() == pytest.approx(1, abs=0.03)


def test_intervals_with_noise_cover_new_firms_outcomes(persistent):
    fit, data, _ = persistent
    new = fit.predict(
        data.assign(firm=data.firm + 1000).drop(columns="state"), noise=True, prob=0.8
    )
    assert data.y.between(new.treated_low, new.treated_high).mean() == pytest.approx(0.8, abs=0.07)
    table = fit.event_study(prob=0.99).loc["treated"]
    assert table.observed.between(table.low, table.high).all()


def test_groups_levels_do_not_widen_the_event_studys_band():
    rng = np.random.default_rng(1)
    state = np.arange(200) // 10
    dose = np.outer(state < 10, np.arange(6) >= 3) * 1.0
    y = 30 * rng.normal(size=(20, 1))[state] + rng.normal(size=(20, 6)).cumsum(axis=1)[state]
    data = panel(y + dose + rng.normal(size=y.shape), dose).assign(state=lambda d: d.firm // 10)
    table = quick(model(group="state"), data, **RUN).event_study(prob=0.99)
    assert table.observed.between(table.low, table.high).all()
    assert (table.high - table.low).max() < 5  # the ten treated states' mean level has an sd of 9


def test_treated_units_that_start_higher_show_no_effect():
    rng = np.random.default_rng(1)
    dose = np.outer(np.arange(400) < 200, np.arange(5) >= 1) * 1.0
    y = rng.normal(size=(400, 1)) + 3 * dose.max(axis=1, keepdims=True) + rng.normal(size=(400, 5))
    fit, paper = (quick(model(**options), panel(y, dose), **RUN) for options in ({}, PAPER))
    assert z(paper, "effect", 0) > 4
    assert abs(z(fit, "effect", 0)) < 2.5

    # A prediction holds each level at its fitted value, whatever the doses become.
    data = panel(y, dose)
    np.testing.assert_allclose(fit.predict(data.assign(x=0)).treated, fit.predict().untreated)
    residual = data.y - fit.predict().treated
    assert residual.groupby(data.x.groupby(data.firm).transform("max")).mean().abs().max() < 0.05


def test_a_firms_own_level_of_the_dose_does_not_bias_the_effect():
    rng = np.random.default_rng(0)
    level, instrument = rng.normal(size=(500, 1)), rng.normal(size=(500, 4))
    errors = rng.normal(size=(2, 500, 4))
    dose = np.maximum(0.5 + instrument + level + 0.5 * errors[0], 0)
    data = panel(0.5 * dose + 0.6 * level + 0.5 * errors[1], dose).assign(z=instrument.ravel())
    fit = quick(model(instruments="z"), data, **RUN)
    assert abs(z(fit, "effect", 0.5)) < 3
    assert abs(z(fit, "between_cov[dose_level, dose_level]", 1)) < 3
    assert np.corrcoef(fit.unit_means.dose_level, level[:, 0])[0, 1] > 0.9


def test_with_two_periods_the_estimate_is_the_difference_in_differences():
    rng = np.random.default_rng(0)
    dose = np.outer(np.arange(300) < 120, [0.0, 1.0])
    y = rng.standard_t(3, (300, 2)) + 2 * rng.normal(size=(300, 1)) + dose - 3 * dose[:, 1:]
    fit = quick(model(), panel(y, dose), draws=1500, tune=300)
    table = fit.fixed_effects()
    assert "autocorrelation" not in fit.posterior
    assert table["mean"].iloc[0] == pytest.approx(
        table["mean"].iloc[1], abs=0.15 * table.sd.iloc[1]
    )


def test_a_survey_of_every_other_year_counts_its_own_spacing(firms):
    every_other = quick(model(), firms.assign(year=2 * firms.year)).posterior
    np.testing.assert_allclose(
        every_other.autocorrelation, quick(model(), firms).posterior.autocorrelation
    )


def test_a_long_panel_shares_variances_between_neighbouring_periods():
    rng = np.random.default_rng(0)
    dose = staggered(rng, 12, 200)
    fit = quick(model(outcome="y ~ 1"), panel(ar1(rng, np.ones(12), 0.5, 200) + dose, dose), **RUN)
    assert fit._coef.n_skews == 32
    assert abs(z(fit, "average_effect", 1)) < 3
    assert abs(z(fit, "autocorrelation", 0.5)) < 3


@pytest.mark.parametrize("options", [{}, PAPER])
def test_chains_move_between_the_ways_of_leaving_a_stage_empty(options):
    data = mb.changepoint.simulate(seed=1, firms=60, effects=[1.0], response_times=[])[0]
    with pytest.warns(mb.IdentificationWarning, match="all but empty.*changepoints="):
        fit = quick(changepoint(**options), data, draws=1500, tune=500)
    first_is_empty = fit._draws.posterior.stage_share.sel(stage=0).to_numpy() < 0.5
    assert (np.diff(first_is_empty).sum(axis=1) > 20).all()


def test_chains_that_stay_apart_are_told_to_lower_changepoints(firms):
    fit = quick(changepoint(), firms, draws=200)
    apart = fit.posterior.assign(effect=fit.posterior.effect + 5 * fit.posterior.chain)
    with pytest.warns(mb.ConvergenceWarning, match="lower changepoints=") as caught:
        check_convergence(apart, fit.model._explain_modes(fit))
    assert "times as long" not in str(caught[0].message)
    assert replace(fit.model, delay=2)._explain_modes(fit) is None


def test_a_finding_that_fixed_effects_do_not_share_is_sent_to_placebo():
    # The two stages cancel, so only the model sees them.
    rng = np.random.default_rng(0)
    dose = np.outer(np.arange(80) < 40, np.arange(8) >= 4) * 1.0
    noise = rng.normal(0, 0.3, dose.shape)
    with pytest.warns(mb.IdentificationWarning, match=r"stage 0's effect.*fit\.placebo\(\)"):
        quick(model(changepoints=1), panel(noise + dose * np.repeat([0, 0, -1, 1], 2), dose), **RUN)
    with warnings.catch_warnings():
        warnings.simplefilter("error", mb.IdentificationWarning)
        quick(model(), panel(noise + dose, dose), **RUN)


def test_an_average_effect_far_from_that_of_fixed_effects_is_warned_of():
    # Entries are staggered and the effect keeps growing, which a single stage cannot follow.
    rng = np.random.default_rng(0)
    dose = staggered(rng, 200, 10)
    y = ar1(rng, np.full(200, 0.3), 0.5, 10) + dose * (dose.cumsum(axis=1) - 1)
    with pytest.warns(mb.IdentificationWarning, match="does not overlap that of two-way"):
        quick(model(), panel(y, dose), **RUN)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(state=d.firm % 4), {"group": "state"}, "'state' has 4 groups"),
        (
            lambda d: d.assign(state=d.firm // 2, x=d.x * (d.firm < 2)),
            {"group": "state"},
            "Only one group is treated, state=0",
        ),
        (lambda d: d.assign(x=d.firm % 2), {}, "never changes within a unit"),
    ],
)
def test_too_little_variation_is_warned_of(firms, change, options, message):
    with pytest.warns(mb.IdentificationWarning) as caught:
        quick(model(**options), change(firms))
    assert any(message in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d, "no column 'state'"),
        (lambda d: d.assign(state=d.year), "'state' varies within a unit"),
        (lambda d: d.assign(state=d.firm.where(d.firm > 0)), "'state' is missing"),
    ],
)
def test_a_bad_group_is_named(firms, change, message):
    with pytest.raises(mb.DataError, match=message):
        quick(model(group="state"), change(firms))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": "fixed"}, "levels must be 'correlated' or 'random'"),
        ({"errors": "ar1"}, "errors must be 'robust' or 'iid'"),
        ({"group": "firm"}, "must be different columns"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        model(**options)


@pytest.mark.parametrize(
    ("file", "outcome", "keys", "answer", "error"),
    [
        ("lalonde_psid_panel.csv", "earnings ~ C(year)", ("person", "year"), 2227, 651),
        ("card_krueger.csv", "fte ~ C(wave)", ("restaurant", "wave"), 2.75, 1.34),
        ("mpdta.csv", "lemp ~ C(year)", ("county", "year"), -0.040, 0.012),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_average_effect_is_near_the_published_one(
    public_data, file, outcome, keys, answer, error
):
    data = pd.read_csv(public_data / file)
    if "first_treat" in data:
        data["treated"] = 1.0 * data.first_treat.between(1, data.year)
    default = mb.ChangepointSEM(outcome, treatment="treated", unit=keys[0], time=keys[1])
    fit = quick(default, data, draws=500, tune=500, unit_draws=0, missing="drop")
    assert fit.average_effect()["mean"] == pytest.approx(answer, abs=error)

"""Predictions, tables, the event study and the plots of a fit."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import mktbayes as mb
from mktbayes.changepoint._postestimation.tables import _stars
from mktbayes.results import starred
from support.fitting import changepoint, quick


@pytest.fixture(scope="module")
def data():
    data = mb.changepoint.simulate(seed=5, firms=60, moderation=0.4, confounding=0.5)[0]
    data["cost"] = 3 + np.cos(np.arange(len(data)))
    return data.assign(firm="f" + data.firm.astype(str).str.zfill(2)).set_axis(data.index[::-1])


@pytest.fixture(scope="module")
def fit(data):
    model = changepoint(
        "y ~ C(year) + center(relation)", moderators="size", latent_instruments=["size"],
        random="cost",
    )  # fmt: skip
    return quick(model, data, draws=1000, tune=500, unit_draws=1000)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def by_hand(fit, data, row, entry):
    """Draws of one row's untreated outcome and of its effect."""
    unit = fit.units.sel(unit=row.firm)
    coef = fit.posterior.coef
    untreated = (
        unit.coef.sel(random_term="Intercept") + unit.coef.sel(random_term="cost") * row.cost
    )
    untreated = untreated + coef.sel(term="center(relation)") * (
        row.relation - data.relation.mean()
    )
    if row.year > 1:
        untreated = untreated + coef.sel(term=f"C(year)[T.{row.year}]")
    early = row.year < entry + unit.delay.sel(changepoint=1)
    effect = row.x * np.where(early, unit.effect.sel(stage=0), unit.effect.sel(stage=1))
    return untreated.to_numpy().ravel(), effect.ravel()


def test_predictions_are_the_models_equation(fit, data):
    table = fit.predict(prob=0.8)
    pd.testing.assert_frame_equal(table[["firm", "year"]], data[["firm", "year"]])
    entry = data[data.x > 0].groupby("firm").year.min()
    for at in data.index[::37]:
        level, effect = by_hand(fit, data, data.loc[at], entry[data.firm[at]])
        for name, draws in {
            "treated": level + effect,
            "untreated": level,
            "effect": effect,
        }.items():
            np.testing.assert_allclose(
                table.loc[at, [name, f"{name}_low", f"{name}_high"]].astype(float),
                [draws.mean(), *np.quantile(draws, [0.1, 0.9])],
                atol=1e-10,
            )
    assert (data.y - table.treated).std() < 0.17


def test_part_of_the_table_is_predicted_as_in_the_whole(fit, data):
    part = data[(data.year >= 8) & (data.firm > "f40")].drop(columns=["y", "loose", "size"])
    pd.testing.assert_frame_equal(fit.predict(part), fit.predict().loc[part.index])


def test_no_dose_gives_the_untreated_outcome(fit, data):
    np.testing.assert_allclose(fit.predict(data.assign(x=0)).treated, fit.predict().untreated)


def test_a_later_entry_moves_the_stages(fit, data):
    later = data.assign(x=data.x.where(data.year >= 9, 0))
    row = later[(later.year == 9) & (later.x > 0)].iloc[0]
    assert fit.predict(later).effect[row.name] == pytest.approx(
        by_hand(fit, data, row, 9)[1].mean()
    )


def test_a_table_that_may_mean_a_later_entry_is_warned_of(fit, data):
    later = data.assign(x=data.x.where(data.year >= 9, 0))
    with pytest.warns(mb.DataWarning, match="To postpone it, include that period"):
        fit.predict(later[later.year >= 7])


def test_intervals_with_noise_cover_the_outcomes(fit, data):
    table = fit.predict(noise=True, prob=0.8)
    assert 0.8 < data.y.between(table.treated_low, table.treated_high).mean() < 0.95
    np.testing.assert_allclose(table.treated, fit.predict().treated)


@pytest.mark.parametrize("latent", [[], ["size"]])
def test_intervals_for_new_firms_cover_their_effects(latent):
    data, truth = mb.changepoint.simulate(seed=1, firms=900, moderation=0.5, confounding=0.9)
    model = changepoint(moderators="size", latent_instruments=latent)
    fit = quick(model, data[data.firm < 400], draws=300, tune=300)
    new = data[(data.firm >= 400) & (data.year >= 4)]
    table = fit.predict(new, prob=0.8)[(new.year == 12) & (new.x > 0)]
    effect = truth.unit_effect.to_numpy()[table.firm, 1] * new.x[table.index]
    assert effect.between(table.effect_low, table.effect_high).mean() == pytest.approx(
        0.8, abs=0.07
    )
    # The latent classes reveal the moderator's error, which here explains most of a firm's effect.
    error = ((effect - table.effect) / new.x[table.index]).std()
    assert error < 0.3 if latent else error > 0.32


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(year=d.year + 1), r"'C\(year\)' has a level that the fit did not see"),
        (lambda d: d.drop(columns="cost"), "no column 'cost'"),
        (lambda d: d.assign(firm=d.firm + "x").drop(columns="size"), "f00x is new, and so needs"),
        (lambda d: pd.concat([d, d]), "Duplicate keys"),
        (lambda d: d.assign(x=-d.x), "negative"),
        (lambda d: d.assign(cost=np.nan), "'cost' is missing"),
    ],
)
def test_bad_new_data_are_named(fit, data, change, message):
    with pytest.raises(mb.DataError, match=message):
        fit.predict(change(data))


def test_a_label_of_another_type_is_not_a_new_firm(firms):
    with pytest.raises(mb.DataError, match="Give the labels the type that they had"):
        quick(changepoint(), firms).predict(firms.astype({"firm": str}))


def test_without_unit_draws_the_remedy_is_named(firms):
    fit = quick(changepoint(), firms, unit_draws=0)
    for method in (fit.predict, fit.delay_probabilities, fit.event_study):
        with pytest.raises(ValueError, match="unit_draws="):
            method()
    assert "predicted" not in fit.event_study(predictive=False, split=True)


def test_the_moderator_table_is_per_standard_deviation(fit, data):
    table = fit.moderator_table()
    rows = ["coef:Intercept", "coef:cost", "effect:0", "effect:1", "response_time:1"]
    assert (list(table.index), list(table.columns)) == (rows, ["Intercept", "size"])
    draws = fit.posterior.effect.sel(stage=1).to_numpy().reshape(-1, 2)
    assert table.loc["effect:1", "Intercept"] == starred(draws[:, 0], 2)
    assert table.loc["effect:1", "size"] == starred(draws[:, 1] * data["size"].std(ddof=0), 2)


@pytest.mark.parametrize(
    ("low", "high", "text"),
    [(-2, 98, "48** (29)"), (-0.96, 0.04, "-0.46* (0.29)"), (-0.006, 0.094, "0.044 (0.029)")],
)
def test_stars_follow_the_central_intervals(low, high, text):
    draws = np.linspace(low, high, 10_001)
    assert starred(draws, _stars(draws)) == text


def test_delay_probabilities_are_the_draws_shares(fit):
    table = fit.delay_probabilities()
    np.testing.assert_allclose(table.sum(axis=1), 1)
    np.testing.assert_allclose(table[2], (fit.units.delay == 2).mean(["chain", "draw"])[:, 0])
    with pytest.raises(ValueError, match="no changepoint 2"):
        fit.delay_probabilities(2)


def test_the_event_study_is_the_mean_by_time_since_entry(fit, data):
    age = data.year - data.year.where(data.x > 0).groupby(data.firm).transform("min")
    dummies = [pd.get_dummies(age), pd.get_dummies(data.firm, drop_first=True)]
    coef = np.linalg.lstsq(np.hstack(dummies).astype(float), data.y)[0][: age.nunique()]
    table = fit.event_study().loc["treated"]
    level = data.y.mean() - np.average(coef, weights=table.units)
    np.testing.assert_allclose(table.observed, coef + level, atol=1e-6)

    table = fit.event_study(within=False).loc["treated"]
    np.testing.assert_allclose(table.observed, data.y.groupby(age).mean())
    line = np.polyfit(age[age < 0], data.y[age < 0], 1)
    np.testing.assert_allclose(table.trend, np.polyval(line, table.index))
    assert table.observed.between(table.low, table.high).mean() > 0.85

    split = fit.event_study(split=2)
    fast = (fit.unit_means.response_time <= 2).sum()
    assert split.units.xs(0, level=1).to_dict() == {"fast": fast, "slow": 60 - fast}
    assert split.observed["fast", 2] > split.observed["slow", 2] + 0.5


def test_the_band_allows_for_what_an_endogenous_dose_says_of_the_error():
    # Those entered before the loosening had large errors in the dose, and so in the outcome.
    data = mb.changepoint.simulate(seed=1, firms=600, rho=0.9)[0]
    table = quick(changepoint(), data, draws=200, tune=200).event_study(prob=0.999).loc["treated"]
    width = table.high - table.low
    assert ((table.observed - table.predicted).abs() < width / 2).all()
    assert width[4] < 2 * 3.3 * 0.15 / np.sqrt(600)


def test_the_event_study_plot_shows_both_fits(fit, data):
    other = quick(changepoint(delay=2), data)
    axes = fit.plot_event_study(split=True, other=other, labels=("own $delays$", "common"))
    assert [panel.get_title("left") for panel in axes] == ["fast", "slow"]
    lines = {line.get_label(): line.get_ydata() for line in axes[1].lines}
    table = fit.event_study(split=True).loc["slow"]
    np.testing.assert_allclose(axes[1].collections[-1].get_offsets()[:, 1], table.observed)
    np.testing.assert_allclose(lines["own $delays$"], table.predicted)
    assert np.abs(lines["common"] - table.predicted).max() > 0.1
    axes[0].figure.canvas.draw()
    with pytest.raises(ValueError, match="same rows"):
        fit.plot_event_study(other=quick(changepoint(), data.iloc[5:]))
    with pytest.raises(ValueError, match="split needs response times"):
        other.plot_event_study(split=True)
    with pytest.raises(ValueError, match="leaves a group empty"):
        fit.plot_event_study(split=50)


def test_the_delay_plot_shows_the_chosen_firms(fit):
    given = plt.subplots()[1]
    assert fit.plot_delays(units=["f01", "f02"], ax=given) is given
    shown = [label.get_text() for label in given.get_yticklabels()]
    np.testing.assert_allclose(given.images[0].get_array(), fit.delay_probabilities().loc[shown])
    assert sorted(shown) == ["f01", "f02"]


@pytest.mark.parametrize("priors", [mb.changepoint.Priors(), mb.changepoint.Priors.paper()])
def test_the_plotted_priors_are_the_models(firms, priors):
    time, rho = quick(changepoint(priors=priors), firms).plot_prior_posterior()
    grid, density = rho.lines[0].get_data()
    np.testing.assert_allclose(density, 0.5 if priors.scaled else 0.75 * (1 - grid**2))
    entry = firms.year[firms.x > 0].min()
    sd = 13 - entry if priors.scaled else 10
    assert time.lines[0].get_ydata().max() == pytest.approx(0.39894 / sd, rel=1e-3)

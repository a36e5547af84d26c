"""Fitting and comparing the supply models, and their hold-out test."""

import pickle
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import stats
from scipy.special import logsumexp

import mktbayes as mb
from mktbayes.supply import optimal_inputs, simulate
from support.fitting import assert_a_restart_changes_nothing, cobb_douglas, pricing, quick

LONGER = {"draws": 600, "tune": 400}


@pytest.fixture(scope="module")
def weeks():
    return simulate(seed=0, supply="common_shocks")[0]


@pytest.mark.parametrize(
    ("model", "supply"),
    [("pricing", s) for s in (None, "random_costs", "common_shocks", "varying_elasticity")]
    + [("cobb_douglas", s) for s in (None, "fixed_effects")],
)
def test_the_fit_recovers_the_simulated_parameters(model, supply):
    data, truth = simulate(seed=1, model=model, supply=supply, rows=300)
    fit = quick((pricing if model == "pricing" else cobb_douglas)(supply), data, **LONGER)
    assert set(fit.posterior) == set(truth)
    z = (fit.posterior.mean(["chain", "draw"]) - truth) / fit.posterior.std(["chain", "draw"])
    assert max(np.abs(z[name]).max() for name in truth) < 3.5


def test_the_comparison_picks_the_story_and_refuses_other_data(weeks):
    fits = {s: quick(pricing(s), weeks, **LONGER) for s in (None, "random_costs", "common_shocks")}
    assert mb.compare(fits).index[0] == "common_shocks"
    with pytest.warns(mb.ConvergenceWarning, match="harmonic mean"):
        found = fits[None].conditional_evidence("newton_raftery")
    draws = {name: x.to_numpy().reshape(-1, 1) for name, x in fits[None].posterior.items()}
    mean = draws["intercept"] + draws["elasticity"] * np.log(weeks.price.to_numpy())
    logs = stats.norm.logpdf(np.log(weeks.units), mean, draws["demand_variance"] ** 0.5).sum(axis=1)
    assert found.value == pytest.approx(np.log(1200) - logsumexp(-logs))
    for other in (weeks[1:], weeks.assign(units=weeks.units * 2)):
        with pytest.raises(ValueError, match="different data or responses"):
            mb.compare(fits | {"other": quick(pricing(), other)})


@pytest.mark.parametrize("model", [pricing("common_shocks"), cobb_douglas("fixed_effects")])
def test_hold_out_densities_are_ratios_of_evidence(model, weeks, regions):
    data = weeks if isinstance(model, mb.MonopolyPricing) else regions
    held, options = np.arange(len(data)) < 2, {"draws": 3000, "tune": 500, "chains": 2, "seed": 1}
    table = model.holdout(data, held, **options)
    demand = replace(model, supply=None)
    all_rows, training = (
        quick(demand, d, **options).conditional_evidence() for d in (data, data[2:])
    )
    expected, found = all_rows - training, table.loc["demand only"]
    assert abs(found.log_predictive - expected.value) < 4 * np.hypot(found.se, expected.se)

    draws = quick(model, data[2:], **options).posterior.stack(all=["chain", "draw"])
    rows = data[:2].to_xarray()
    if model.supply == "fixed_effects":
        mean = rows.promo ** draws.exponent[0] * rows.branches ** draws.exponent[1]
        logs = stats.norm.logpdf(
            (rows.customers - np.exp(draws.log_intercept) * mean), 0, draws.error_sd
        )
    else:
        slope = draws.shock_variance / (draws.shock_variance + draws.supply_variance)
        margin = np.log(rows.price / rows.cost * (1 + draws.elasticity) / draws.elasticity)
        error = np.log(rows.units) - draws.intercept - np.log(rows.price) * draws.elasticity
        sd = np.sqrt(draws.demand_variance + slope * draws.supply_variance)
        logs = stats.norm.logpdf(error - margin * slope, 0, sd)
    expected = logsumexp(logs.sum(axis=0)) - np.log(6000)
    assert table.log_predictive["with supply"] == pytest.approx(expected, abs=1e-8)
    assert table.log_predictive.nunique() == 3


def test_order_cores_tables_and_pickling_change_nothing(weeks):
    model = pricing("varying_elasticity", cost=None, controls="cost")
    one = quick(model, weeks, draws=300, tune=200, cores=1)
    other = quick(model, pl.from_pandas(weeks[::-1]), draws=300, tune=200, cores=2)
    assert one.posterior.equals(other.posterior)
    found = pickle.loads(pickle.dumps(other)).conditional_evidence(cores=2)
    assert found == one.conditional_evidence(cores=1)


@pytest.mark.parametrize(
    ("model", "column", "value"),
    [(pricing(), name, 0) for name in ("units", "price", "cost")]
    + [(cobb_douglas(per="size"), name, -1) for name in ("promo", "size")],
)
def test_values_that_are_not_positive_are_refused_or_dropped(model, column, value, weeks, regions):
    data = (weeks if column in weeks else regions).copy()
    data.loc[4, column] = value
    with pytest.raises(mb.DataError, match=rf"'{column}' is zero or negative in 1 row \(row 4\)"):
        quick(model, data)
    with pytest.warns(mb.DataWarning, match="Dropped 1"):
        fit = quick(model, data, missing="drop")
    assert fit.posterior.equals(quick(model, data.drop(4)).posterior)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda d: pricing("random"), "supply must be"),
        (lambda d: pricing(cost="price"), "different columns"),
        (lambda d: cobb_douglas(inputs="promo"), "two or more"),
        (lambda d: quick(pricing(), d[:2]), "2 usable rows"),
        (lambda d: pricing().holdout(d, d.index < 0), "marks none"),
        (lambda d: pricing("random_costs").holdout(d, [1, 2]), "True or False for each of 52"),
    ],
)
def test_bad_arguments_are_refused(attempt, message, weeks):
    with pytest.raises(ValueError, match=message):
        attempt(weeks)


def test_optimal_inputs_match_the_papers_table_1():
    exponents = [[0.6, 0.1], [0.1, 0.6], [0.45, 0.45]]
    expected = [
        [[2.13, 0.35], [0.35, 2.13], [3.25, 3.25]],
        [[1.55, 0.26], [0.26, 1.55], [1.25, 1.25]],
        [[1.01, 0.17], [0.17, 1.01], [0.35, 0.35]],
    ]
    found = optimal_inputs(exponents, np.array([0.4, 0.44, 0.5])[:, None, None])
    np.testing.assert_allclose(found, expected, atol=0.005)


def test_increasing_returns_reject_both_supply_stories():
    data = simulate(seed=0, model="cobb_douglas", rows=60)[0]
    data["customers"] = data.promo**0.9 * data.branches**0.6 + np.random.default_rng(0).normal(
        size=60
    )
    stories = None, "fixed_effects", "random_effects"
    table = mb.compare({str(s): quick(cobb_douglas(s), data, **LONGER) for s in stories})
    assert table.index[0] == "None"
    assert table.difference.iloc[1] < -5


def test_chains_move_between_allocation_errors_and_random_intercepts():
    data = simulate(seed=0, model="cobb_douglas")[0]
    fit = quick(cobb_douglas("random_effects"), data, draws=1500, tune=400)
    in_intercept_mode = fit.posterior.log_intercept_sd.to_numpy() > 0.3
    assert np.diff(in_intercept_mode).sum(axis=1).min() > 10


def test_collinear_controls_in_huge_units_leave_the_elasticity_alone(weeks):
    tv, radio = np.random.default_rng(0).integers(10**8, size=(2, 52))
    data = weeks.assign(tv=tv, radio=radio, both=tv + radio)
    two, three = (
        quick(pricing(controls=names), data, **LONGER).summary("elasticity").iloc[0]
        for names in (["tv", "radio"], ["tv", "radio", "both"])
    )
    assert abs(two["mean"] - three["mean"]) < 4 * np.hypot(two.mcse, three.mcse)


def test_a_chain_restarted_from_its_arrays_goes_on_as_before(weeks, regions):
    assert_a_restart_changes_nothing(pricing("varying_elasticity"), weeks)
    assert_a_restart_changes_nothing(cobb_douglas("random_effects"), regions)

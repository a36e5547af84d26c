"""A fit's summary, convergence warnings and plots."""

import pickle
import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import mktbayes as mb
from mktbayes.results import central_interval, check_convergence
from mktbayes.results._diagnostics import geweke_z
from support.fitting import assert_same_draws, quick, tobit


@pytest.fixture(scope="module")
def fit():
    data = mb.tobit.simulate(seed=3, households=20, stores=2, weeks=15)[0]
    return quick(tobit(), data.assign(store=data.store.map({0: "$a_$", 1: "b"})), draws=300)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_summary_agrees_with_arviz(fit):
    ours = fit.summary("selection_coef", prob=0.9)
    data = fit.to_arviz()
    theirs = az.summary(data, var_names=["selection_coef"], round_to="none")
    assert list(ours.index) == ["selection_coef[price]", "selection_coef[feature]"]
    columns = ["mean", "sd", "ess_bulk", "r_hat"]
    np.testing.assert_allclose(ours[columns], theirs[columns].astype(float), rtol=1e-6)
    np.testing.assert_allclose(ours.mcse, theirs.mcse_mean.astype(float), rtol=1e-6)
    draws = fit.posterior.selection_coef.to_numpy()
    inside = (draws >= ours.hdi_low.to_numpy()) & (draws <= ours.hdi_high.to_numpy())
    np.testing.assert_allclose(inside.mean(axis=(0, 1)), 0.9, atol=0.005)
    assert data["units"]["outcome_intercept"].sizes["unit"] == 20


def test_the_summary_lists_each_entry_of_a_symmetric_matrix_once(fit):
    table = fit.summary(geweke=True)
    assert table.index.str.startswith("error_corr").sum() == 6
    assert table.index.str.startswith("intercept_cov").sum() == 10
    assert np.isfinite(table).all(axis=None)
    assert list(table.columns) == [
        "mean", "sd", "hdi_low", "hdi_high", "mcse", "ess_bulk", "ess_tail", "r_hat", "geweke_z",
    ]  # fmt: skip


def test_a_symmetric_entry_is_found_either_way_round(fit):
    pairs = ["error_corr[outcome:b, selection:b]", "error_corr[selection:b, outcome:b]"]
    np.testing.assert_array_equal(*fit.summary(pairs).to_numpy())


def test_an_unknown_parameter_gets_a_suggestion(fit):
    with pytest.raises(ValueError, match="Did you mean 'error_corr'"):
        fit.summary("eror_corr")


@pytest.mark.parametrize("draws", [1, 3, 9])
def test_a_very_short_fit_still_has_a_summary(panel, draws):
    assert quick(tobit(), panel, draws=draws, chains=1).summary(geweke=True)["mean"].notna().all()


def test_gewekes_z_is_standard_normal_until_a_chain_drifts():
    draws = np.random.default_rng(0).normal(size=(200, 2, 1000))
    assert 0.85 < np.std([geweke_z(one) for one in draws]) < 1.15
    assert geweke_z(draws[0] + np.linspace(1, 0, 1000)) > 4


def posterior_of(**draws):
    return xr.Dataset({name: (("chain", "draw"), values) for name, values in draws.items()})


def test_the_convergence_warning_names_the_worst_parameter_and_a_remedy():
    good = np.random.default_rng(0).normal(size=(4, 1000))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_convergence(posterior_of(good=good, fixed=np.ones_like(good)))
    with pytest.warns(mb.ConvergenceWarning, match=r"R-hat .* 1 of 2 .* apart \(1\.\d+\).*thin="):
        check_convergence(posterior_of(good=good, apart=good + np.arange(4)[:, None]))
    with pytest.warns(mb.ConvergenceWarning, match=r"under 400 effective draws .* few"):
        check_convergence(posterior_of(few=good[:, :50]))
    with pytest.warns(mb.ConvergenceWarning, match=r"R-hat .* drifting"):
        check_convergence(posterior_of(drifting=good[:1] + np.linspace(0, 2, 1000)))


def test_fit_warns_at_the_callers_line(panel):
    with pytest.warns(mb.ConvergenceWarning) as caught:
        tobit().fit(panel, draws=20, tune=0, seed=1)
    assert caught[0].filename == __file__


def test_the_trace_plot_draws_each_chain(fit):
    (ax,) = fit.plot_trace("outcome_intercept[$a_$]")
    for line, chain in zip(ax.lines, fit.posterior.outcome_intercept[..., 0], strict=True):
        np.testing.assert_array_equal(line.get_ydata(), chain)
    ax.figure.canvas.draw()  # the label is not valid maths, and must not be read as maths
    slowest = fit.summary().ess_bulk.nsmallest(6).index
    assert [ax.get_title("left") for ax in fit.plot_trace()] == list(slowest)


def test_the_forest_plot_shows_the_summary_on_the_given_axes(fit):
    ax = plt.subplots()[1]
    assert fit.plot_forest("outcome_intercept", ax=ax) is ax
    table = fit.summary("outcome_intercept")
    assert [label.get_text() for label in ax.get_yticklabels()] == list(table.index)
    spans = np.array(ax.collections[0].get_segments())[..., 0]
    np.testing.assert_allclose(spans, table[["hdi_low", "hdi_high"]])
    ax.figure.canvas.draw()
    assert len(fit.plot_forest().get_yticks()) == 9


def test_a_fit_and_its_model_pickle(fit):
    copy = pickle.loads(pickle.dumps(fit))
    assert_same_draws(copy, fit)
    assert copy.model == fit.model


def test_central_intervals_are_numpys_and_a_single_one_is_a_pair_of_numbers():
    draws = np.random.default_rng(0).normal(size=(3, 101))
    draws[1, 5] = np.nan
    expected = np.quantile(draws, [0.045, 0.955], axis=1)
    np.testing.assert_allclose(central_interval(draws, 0.91), expected)
    assert all(isinstance(end, float) for end in central_interval(draws[0], 0.91))

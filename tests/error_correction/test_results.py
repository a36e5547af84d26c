"""A fit's tables, responses, predictions and plots, against direct computation from its draws."""

import copy
import pickle

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri

import mktbayes as mb
from support.fitting import error_correction, quick

GAP = ["gap(depth)[distance]", "gap(depth)[distance_above]"]


@pytest.fixture(scope="module")
def data():
    data = mb.error_correction.simulate(
        seed=4, categories=8, brands=3, weeks=200, feature_effect=0.3
    )[0]
    return data.assign(brand=data.brand.map({0: "a", 1: "b$", 2: "c"}), odd=data.week % 2)


@pytest.fixture(scope="module")
def fit(data):
    model = error_correction(own="depth", cross="gap(depth)", controls="feature", exog="odd")
    return quick(model, data, draws=500, tune=100, unit_draws=500)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def flat(values):
    return values.to_numpy().reshape(-1, *values.shape[2:])


def hdi(draws, prob):
    return az.hdi(np.ravel(draws), prob)


def steady_plan(weeks=60):
    index = pd.MultiIndex.from_product([[2], range(301, 301 + weeks), ["a", "b$", "c"]])
    plan = index.to_frame(index=False, name=["category", "week", "brand"])
    return plan.assign(promo=1.0, regular=2.5, feature=0, odd=0)


def test_the_cumulative_response_of_a_simulated_one_week_cut_is_the_long_run_elasticity(fit):
    plan = steady_plan()
    cut = plan.assign(promo=np.where((plan.week == 305) & (plan.brand == "b$"), 0.8, 1))
    change = (fit.predict(cut).log_sales - fit.predict(plan).log_sales) / np.log(0.8)
    change = change.to_numpy().reshape(-1, 3)
    table = fit.elasticities().query("market == 2 and attacker == 'b$' and instrument == 'promo'")
    immediate, long_run = table["mean"].to_numpy().reshape(2, 3)
    np.testing.assert_allclose(change[:4], 0, atol=1e-12)
    np.testing.assert_allclose(change[4], immediate)
    np.testing.assert_allclose(change.sum(axis=0), long_run, atol=1e-6)

    response = fit.impulse_response("promo", market=2, attacker="b$", weeks=55)
    np.testing.assert_allclose(response["mean"], change[4:].T.ravel(), atol=1e-10)
    np.testing.assert_allclose(response.query("week == 55").cumulative_mean, long_run, atol=1e-6)
    lasting = fit.impulse_response("promo", market=2, attacker="b$", weeks=55, lasting=True)
    np.testing.assert_allclose(lasting["mean"], response.cumulative_mean, atol=1e-10)
    assert len(fit.impulse_response(weeks=1)) == 8 * 2 * 9 * 2


def test_prediction_matches_simulating_the_model_from_each_draw(fit, data):
    plan = data.query("category == 2 and week > 196")
    units = fit.units.isel(pair=slice(18, 27), series=slice(6, 9))
    immediate, long_run = (flat(units[h]).reshape(-1, 2, 3, 3) for h in ("immediate", "long_run"))
    adjustment, errors = (
        flat(units[name]).reshape(-1, 3, 3) for name in ("adjustment", "error_cov")
    )
    weeks = {week: rows for week, rows in data.query("category == 2").groupby("week")}
    rng, log_sales, paths = np.random.default_rng(0), np.log(weeks[196].sales.to_numpy()), []
    for week in range(197, 201):
        (last, last_feature), (now, feature) = (
            (np.log(rows[["promo", "regular"]].to_numpy()), rows.feature.to_numpy())
            for rows in (weeks[week - 1], weeks[week])
        )
        equilibrium = np.einsum("dkij,jk->di", long_run, last)
        disequilibrium = log_sales - equilibrium - flat(units.control_long_run)[:, 0] * last_feature
        log_sales = (
            log_sales
            + np.array([1, week % 2]) @ flat(units.exog)
            + np.einsum("dkij,jk->di", immediate, now - last)
            + flat(units.control_immediate)[:, 0] * (feature - last_feature)
            + (adjustment @ disequilibrium[..., None])[..., 0]
            + (np.linalg.cholesky(errors) @ rng.normal(size=(100, 1000, 3, 1)))[..., 0]
        )
        paths.append(log_sales.reshape(-1, 3))
    paths = np.hstack(paths)
    found = fit.predict(plan.drop(columns="sales"), prob=0.8)
    assert found.index.equals(plan.index)
    np.testing.assert_allclose(found.log_sales, paths.mean(axis=0), atol=0.003)
    np.testing.assert_allclose(found.log_sales_sd, paths.std(axis=0), rtol=0.01)
    np.testing.assert_allclose(found.sales, np.exp(paths).mean(axis=0), rtol=0.004)
    np.testing.assert_allclose(found.sales_low, np.exp(np.quantile(paths, 0.1, axis=0)), rtol=0.05)


def test_predictive_intervals_cover_weeks_that_were_held_out():
    data = mb.error_correction.simulate(seed=4, categories=8, brands=3)[0]
    fit, later = quick(error_correction(), data[data.week <= 200], draws=250), data[data.week > 200]
    found = fit.predict(later, prob=0.9)
    covered = later.sales.between(found.sales_low, found.sales_high)
    assert covered.mean() == pytest.approx(0.9, abs=0.02)


def test_the_default_plan_is_the_fitted_weeks(scanner):
    fit = quick(error_correction(), scanner)
    pd.testing.assert_frame_equal(fit.predict(), fit.predict(scanner[::-1])[::-1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(category=99), "category=99 was not fitted"),
        (lambda d: d[d.brand != "a"], "Every brand's prices move the others' sales"),
        (lambda d: d[1:], "A week lacks some of its market's brands"),
        (lambda d: d.drop(columns="feature"), "no column 'feature'"),
        (lambda d: d.assign(promo=0), "'promo' is zero or negative"),
        (lambda d: d.assign(category="2"), "Give the labels the type that they had"),
    ],
)
def test_a_bad_plan_is_refused(fit, change, message):
    with pytest.raises(mb.DataError, match=message):
        fit.predict(change(steady_plan(3)))


def test_elasticities_summarise_each_pairs_draws(fit):
    table = fit.elasticities(prob=0.9).set_index(
        ["market", "victim", "attacker", "instrument", "horizon"]
    )
    assert len(table) == 8 * 9 * 4
    draws = fit.units.long_run.sel(instrument="regular", pair=9 + 5).to_numpy()
    row = table.loc[1, "b$", "c", "regular", "long_run"]
    assert (row["mean"], row.sd) == pytest.approx((draws.mean(), draws.std()), rel=2e-3)
    np.testing.assert_allclose([row.hdi_low, row.hdi_high], hdi(draws, 0.9))


def test_sign_counts_sort_every_pair_once(fit):
    counts = fit.sign_counts()
    assert (counts.groupby("effect").sum() == 8 * 6).all(axis=None)
    table = fit.elasticities().query("not own and instrument == 'promo' and horizon == 'long_run'")
    assert counts.promo["long_run"].tolist() == [
        (table.hdi_high < 0).sum(),
        ((table.hdi_high > 0) & (table["mean"] < 0)).sum(),
        ((table.hdi_low < 0) & (table["mean"] > 0)).sum(),
        (table.hdi_low > 0).sum(),
    ]
    assert fit.sign_counts("own").promo["immediate", "significant negative"] == 24


def test_the_moderator_table_stars_three_intervals(fit):
    star_counts = set()
    for level in ("own", "cross"):
        for (term, instrument, horizon), text in fit.moderator_table(level).stack([0, 1]).items():
            draws = fit.posterior[f"{level}_{horizon}"].loc[:, :, instrument, term].to_numpy()
            stars = sum(np.prod(hdi(draws, prob)) > 0 for prob in (0.9, 0.95, 0.99))
            assert text.count("*") == stars
            assert float(text.split()[0].rstrip("*")) == pytest.approx(draws.mean(), abs=0.006)
            star_counts.add(stars)
    assert len(star_counts) > 1

    planted = copy.deepcopy(fit)
    normal = ndtri((np.arange(1000) + 0.5) / 1000).reshape(2, 500, 1, 1)
    planted.posterior.cross_long_run[:] = normal + np.array([1.5, -1.8, 2.2, -2.8])
    assert [t.count("*") for t in planted.moderator_table()["promo", "long_run"]] == [0, 1, 2, 3]


def test_a_contrast_sums_draws(fit):
    draws = fit.posterior.cross_long_run.loc[:, :, "promo", GAP]
    row = fit.contrast(GAP).loc["promo", "long_run"]
    np.testing.assert_allclose([row.hdi_low, row.hdi_high], hdi(draws.sum("cross_term"), 0.95))
    weighted = fit.contrast({GAP[0]: 2, GAP[1]: -1}).loc["promo", "long_run"]
    assert weighted["mean"] == pytest.approx((draws.to_numpy() @ [2, -1]).mean())
    with pytest.raises(ValueError, match=r"cross= has no term 'depth'\. Pass level="):
        fit.contrast("depth")


def test_the_dip_is_a_share_of_pairs_and_draws(fit, data):
    dips = (fit.units.long_run > fit.units.immediate).mean(["chain", "draw"]).to_numpy()
    depth = data.groupby(["category", "brand"]).depth.first().to_numpy().reshape(8, 3)
    deeper = (depth[:, None, :] > depth[:, :, None]).ravel()
    cross = (fit.units.victim != fit.units.attacker).to_numpy()
    np.testing.assert_allclose(fit.dip_probability(), dips[:, cross].mean(axis=1))
    for found in (
        fit.dip_probability("attacker(depth) > victim(depth)"),
        fit.dip_probability("attacker(z) < victim(z)", traits=data.assign(z=-data.depth)),
        fit.dip_probability(lambda pairs: deeper[cross]),
    ):
        np.testing.assert_allclose(found, dips[:, deeper].mean(axis=1))
    with pytest.raises(mb.DataError, match="Pass a table that has it as traits="):
        fit.dip_probability("attacker(z) > 0")
    with pytest.raises(ValueError, match="joins conditions by a word"):
        fit.dip_probability("attacker(depth) > 0 and victim(depth) > 0")
    with pytest.raises(ValueError, match="No cross pair"):
        fit.dip_probability("attacker(depth) > 99")


def test_plots_show_the_tables_numbers(fit):
    table = fit.elasticities().query("instrument == 'regular' and horizon == 'long_run'")
    ax = fit.plot_elasticities("regular", "long_run", market=3)
    np.testing.assert_allclose(ax.images[0].get_array().ravel(), table[table.market == 3]["mean"])
    axes = fit.plot_histograms()
    assert [sum(bar.get_height() for bar in ax.patches) for ax in axes.flat] == [48] * 4
    panels = fit.plot_response(market=3, attacker="b$", cumulative=True)
    response = fit.impulse_response("promo", market=3, attacker="b$").query("victim == 'c'")
    np.testing.assert_allclose(panels[2].lines[-1].get_ydata(), response.cumulative_mean)
    for drawn in (ax, axes[0, 0], panels[0]):
        drawn.figure.canvas.draw()


def test_a_fit_pickles_and_goes_to_arviz(fit):
    copy = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(copy.elasticities(), fit.elasticities())
    assert len(az.summary(fit.to_arviz(), var_names="own_immediate")) == 4


def test_without_unit_draws_the_means_remain_and_the_rest_says_why(scanner):
    fit = quick(error_correction(), scanner, unit_draws=0)
    assert fit.elasticities()["mean"].notna().all()
    for method in (fit.predict, fit.sign_counts, fit.dip_probability, fit.impulse_response):
        with pytest.raises(ValueError, match="unit_draws"):
            method()

"""The strategic probit's estimates, diagnostics, predictions and invariances."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

import mktbayes as mb
from mktbayes.kernels import equilibrium, spatial_hac
from support import strategic_twin as twin
from support.fitting import strategic

SPATIAL = mb.HAC(coords=["east", "north"], cutoff=30, lags=2)
SMALL = strategic("ad ~ cost + weeks_since_ad", nodes=7)


@pytest.fixture(scope="module")
def data():
    return mb.strategic.simulate(seed=1, stores=20, weeks=60)[0]


@pytest.fixture(scope="module")
def fit(data):
    return strategic().fit(data, cov=SPATIAL)


def test_it_recovers_the_simulated_parameters():
    data, truth = mb.strategic.simulate(seed=2, stores=100)
    fit = strategic().fit(data, starts=1)
    assert list(fit.params.index) == list(truth["ad"].index)
    assert ((fit.params - truth["ad"]) / fit.bse).abs().max() < 3.5
    assert (fit.converged, fit.boundary) == (True, ())


@pytest.mark.parametrize("likelihood", ["joint", pytest.param("pairwise", marks=pytest.mark.long)])
def test_on_games_of_several_sizes_it_is_at_the_twins_maximum_with_its_sandwich(likelihood):
    data = mb.strategic.simulate(seed=3, stores=8, weeks=20, gamma=1)[0]
    data = data[(data.brand <= data.store) & (data.week != 7)]
    fit = strategic("ad ~ cost", likelihood=likelihood, nodes=3).fit(data)

    def by_game(points):
        parts = []
        for size, rows in data.groupby(data.store.clip(upper=2) + 1):
            cost, signs = (x.to_numpy().reshape(-1, size) for x in (rows.cost, 2 * rows.ad - 1))
            intercept, slope, *shared = points.T[..., None, None]
            parts.append(
                twin.log_likelihood(intercept + slope * cost, signs, *shared, 3, fit.composite)
            )
        return np.hstack(parts)

    values, scores, hessians = twin.differences(by_game, fit.params.to_numpy(), 2e-3)
    bread = np.linalg.inv(-hessians.sum(axis=2))
    assert fit.llf == pytest.approx(values.sum(), abs=1e-9)
    assert np.abs(scores.sum(axis=1)).max() < 1e-4
    np.testing.assert_allclose(fit.cov_params(), bread @ scores @ scores.T @ bread, rtol=1e-5)
    games = data.drop_duplicates(["store", "week"])
    middle = spatial_hac(
        scores.T, coords=games[["east", "north"]], cutoff=30, time=games.week, lags=2
    )
    np.testing.assert_allclose(
        fit.with_cov(SPATIAL).cov_params(), bread @ middle @ bread, rtol=1e-5
    )


def test_a_fit_keeps_the_model_that_made_it(data):
    assert SMALL.fit(data, starts=1).model is SMALL


def test_a_composite_likelihood_says_so_and_has_no_hessian_errors(data, fit):
    model = strategic(likelihood="pairwise")
    pairwise = model.fit(data, starts=1)
    assert "Log composite likelihood" in str(pairwise.summary())
    assert pairwise.cragg_uhler == pytest.approx(fit.cragg_uhler, abs=1e-3)
    for attempt in (lambda: model.fit(data, cov="hessian"), lambda: pairwise.with_cov("hessian")):
        with pytest.raises(ValueError, match="composite"):
            attempt()
    two = data[data.brand < 2]
    assert model.fit(two, cov="hessian").llf == strategic().fit(two).llf


def test_the_naive_probit_takes_the_count_of_rivals_who_acted(data):
    naive = strategic("ad ~ cost", rivals="realised").fit(data)
    plain = strategic("ad ~ cost + rival_ad", rivals=False, common_shock=False).fit(data)
    assert list(naive.params.index) == ["Intercept", "cost", "alpha"]
    np.testing.assert_allclose([naive.params, naive.bse], [plain.params, plain.bse])
    np.testing.assert_allclose(naive.predict(data), plain.predict())
    np.testing.assert_allclose(naive.marginal_effects(), plain.marginal_effects())


def test_gamma_at_zero_is_a_boundary_estimate(data):
    turns = data.assign(ad=data.ad * (data.groupby(["store", "week"]).ad.cumsum() == 1))
    fit, restricted = (strategic(rivals=False, common_shock=on).fit(turns) for on in (True, False))
    assert (fit.params["gamma"], fit.boundary, fit.converged) == (0, ("gamma",), True)
    assert np.isnan(fit.bse["gamma"])
    np.testing.assert_allclose(fit.bse.drop("gamma"), restricted.bse, rtol=1e-6)
    assert "boundary" in str(fit.summary())
    assert fit.marginal_effects().notna().all(axis=None)


def test_a_start_at_gamma_zero_still_leaves_it(data, fit):
    other = strategic().fit(data, starts=[{"gamma": 0}, fit.params, {"gamma": -2, "cost": 3}])
    np.testing.assert_allclose(other.starts.llf, fit.llf, atol=1e-8)
    assert other.starts.steps[1] == 0


@pytest.mark.parametrize(("rivals_effect", "edge"), [(-2, -2.504), (2, 1.252)])
def test_alpha_at_its_edge_is_warned_of(data, rivals_effect, edge):
    rivals = data.groupby(["store", "week"]).cost.transform("sum") - data.cost
    index = data.cost + rivals_effect * rivals
    acted = index > np.random.default_rng(0).normal(size=len(data))
    with pytest.warns(mb.ConvergenceWarning, match=r"alpha = .* at the edge.* is [\d.]+ lower\."):
        fit = strategic("ad ~ cost", common_shock=False).fit(data.assign(ad=acted))
    assert fit.params["alpha"] == pytest.approx(edge, abs=1e-3)
    assert fit.boundary == ("alpha",)
    assert np.isfinite(fit.params).all()


def test_too_few_nodes_are_named():
    data = mb.strategic.simulate(seed=1, gamma=3)[0]
    with pytest.warns(mb.ConvergenceWarning, match="5 nodes are too few"):
        strategic(nodes=5).fit(data, starts=1)


def test_an_optimiser_that_did_not_converge_is_named(data):
    with pytest.warns(mb.ConvergenceWarning, match="did not converge"):
        fit = strategic().fit(data, max_iterations=1)
    assert not fit.converged
    assert "did not converge" in str(fit.summary())


def test_what_the_data_cannot_tell_apart_has_no_error(data):
    with pytest.warns(mb.IdentificationWarning, match="flat.* in Intercept, alpha"):
        assert strategic("ad ~ 1", common_shock=False).fit(data).bse.isna().all()


def test_predictions_average_the_equilibrium_over_the_shock(data, fit):
    terms = data.assign(Intercept=1)[fit.params.index[:-2]]
    index = (terms @ fit.params.iloc[:-2]).to_numpy().reshape(-1, 3)
    nodes, weights = np.polynomial.hermite_e.hermegauss(21)
    probabilities = [
        equilibrium(index + fit.params["gamma"] * v, fit.params["alpha"]) for v in nodes
    ]
    expected = np.average(probabilities, axis=0, weights=weights).ravel()
    np.testing.assert_allclose(fit.predict(), expected)
    backward = fit.predict(data[::-1].drop(columns="ad"))
    pd.testing.assert_series_equal(backward[::-1], fit.predict())
    alone = fit.predict(data[data.brand == 0])
    np.testing.assert_allclose(alone, ndtr(index[:, 0] / np.hypot(1, fit.params["gamma"])))


def test_marginal_effects_are_differences_of_predictions_with_delta_method_errors(data):
    fit = SMALL.fit(data)
    table, on_self, on_rivals = fit.marginal_effects(), 0, 0
    for brand in range(3):
        nudge = 1e-4 * (data.brand == brand)
        up, down = (fit.predict(data.assign(cost=data.cost + s * nudge)) for s in (1, -1))
        change = (up - down) / 2e-4 / len(data)
        on_self, on_rivals = on_self + change[nudge > 0].sum(), on_rivals + change[nudge == 0].sum()
    np.testing.assert_allclose(table.loc["cost", ["total", "on_rivals"]], [on_self, on_rivals])
    np.testing.assert_allclose(table.direct + table.through_rivals, table.total)
    assert 1 < table.total["cost"] / table.direct["cost"] < 1.5

    estimates, slopes, parts = fit.params, [], ["direct", "through_rivals", "total", "on_rivals"]
    for nudge in 1e-5 * np.eye(len(estimates)):
        ends = []
        for fit.params in (estimates + nudge, estimates - nudge):
            ends.append(fit.marginal_effects().loc["cost", parts].to_numpy())
        slopes.append((ends[0] - ends[1]) / 2e-5)
    errors = np.sqrt(np.diag(np.transpose(slopes) @ fit.cov_params().to_numpy() @ slopes))
    np.testing.assert_allclose(table.loc["cost", [f"{p}_se" for p in parts]], errors, rtol=1e-6)


def test_the_summary_has_the_papers_figures(data, fit):
    share, rows = data.ad.mean(), len(data)
    null = (share**share * (1 - share) ** (1 - share)) ** 2
    assert fit.cragg_uhler == pytest.approx((1 - null / np.exp(2 * fit.llf / rows)) / (1 - null))
    summary = fit.summary()
    assert f"Cragg-Uhler R-squared  {fit.cragg_uhler:.3f}" in str(summary)
    assert "HAC, askey to 30, 2 lags" in summary._repr_html_()
    np.testing.assert_allclose(summary.table.high, fit.params + 1.959964 * fit.bse, rtol=1e-6)
    np.testing.assert_allclose(fit.conf_int(fit.pvalues["alpha"]).loc["alpha", 1], 0, atol=1e-6)


def test_the_four_probits_stand_side_by_side(data):
    table = mb.strategic.side_by_side(strategic(), data, cov=SPATIAL)
    restricted = strategic(common_shock=False)
    for column, rivals, cov in [
        ("ordinary, alpha = 0", False, "hessian"),
        ("ordinary", "realised", "hessian"),
        ("spatial, alpha = 0", False, SPATIAL),
        ("spatial", True, SPATIAL),
    ]:
        fit = replace(restricted, rivals=rivals).fit(data, cov=cov)
        np.testing.assert_allclose(table[column, "t"].dropna(), fit.tvalues)
        assert table[column, "coef"].iloc[-1] == pytest.approx(fit.cragg_uhler)
    turns = data.assign(ad=data.ad * (data.groupby(["store", "week"]).ad.cumsum() == 1))
    with pytest.warns(mb.IdentificationWarning, match="left empty.* by alpha"):
        assert (
            mb.strategic.side_by_side(restricted, turns, cov=SPATIAL)["ordinary"]
            .isna()
            .all(axis=None)
        )


@settings(max_examples=5)
@given(st.integers(0, 99), st.sampled_from([1e-9, 1e7]))
def test_order_labels_tables_and_units_change_nothing(data, seed, unit):
    expected = SMALL.fit(data, cov=SPATIAL, starts=1)
    other = data.sample(frac=1, random_state=seed).assign(
        cost=lambda d: (d.cost + 100) * unit,
        brand=lambda d: d.brand.map({0: "z", 1: "é", 2: "a b"}),
        week=lambda d: pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * d.week, "D"),
    )
    found = SMALL.fit(pl.from_pandas(other) if seed % 2 else other, cov=SPATIAL, starts=1)
    np.testing.assert_allclose(found.tvalues.iloc[1:], expected.tvalues.iloc[1:], rtol=1e-7)
    assert found.params["cost"] * unit == pytest.approx(expected.params["cost"])


def test_cores_do_not_change_the_result_and_a_fit_pickles():
    data = mb.strategic.simulate(seed=1, stores=40)[0]
    one, two = (SMALL.fit(data, cores=cores, starts=1) for cores in (1, 2))
    assert one.summary().table.equals(two.summary().table)
    expected = one.with_cov(SPATIAL).bse
    data["east"] = 0
    assert pickle.loads(pickle.dumps(one)).with_cov(SPATIAL).bse.equals(expected)
    assert one.cov == "robust"


def test_a_distance_matrix_may_be_labelled_or_in_sorted_order(data, fit):
    places = data.groupby("store")[["east", "north"]].first().to_numpy() @ [1, 1j]
    matrix = np.abs(places[:, None] - places)
    for distances in (matrix, pd.DataFrame(matrix).iloc[::-1]):
        other = fit.with_cov(mb.HAC(distances=distances, cutoff=30, lags=2))
        np.testing.assert_allclose(other.bse, fit.bse)

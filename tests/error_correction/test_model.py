"""The posterior against least squares and simulated truth, and on awkward panels."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mktbayes as mb
from mktbayes.priors import InverseWishart
from support.fitting import error_correction, quick

pytestmark = pytest.mark.filterwarnings("ignore:Gaps cost")
FLAT = replace(mb.error_correction.Priors.paper(), between_cov=InverseWishart(scale=1e4))


def wide(data, name):
    return data.pivot(index="week", columns="brand", values=name)


def test_with_flat_priors_a_market_matches_least_squares_on_its_raw_weeks(each_build):
    """Through the centring, the scaling of controls, seasons, a trend and gaps."""
    data = mb.error_correction.simulate(
        seed=1, categories=1, brands=2, weeks=3000, feature_effect=0.4
    )[0]
    data = data.assign(feature=50 * data.feature + 7, summer=1 * (data.week % 52 < 13))
    data["sales"] *= np.exp(0.3 * data.summer * data.brand + 1e-4 * data.week)
    data = data[(data.week % 40 != 0) | (data.brand == 0)]
    model = error_correction(
        instruments=["promo"], controls=["feature"], cross_controls=True, exog="summer + week",
        initial="conditional", priors=FLAT,
    )  # fmt: skip
    fit = quick(model, data, draws=2000, tune=100, unit_draws=2000)

    sales = np.log(wide(data, "sales"))
    predictors = pd.concat([np.log(wide(data, "promo")), wide(data, "feature")], axis=1)
    exog = np.column_stack([sales.index**0, wide(data, "summer")[0], sales.index])
    x = np.hstack([predictors.diff(), predictors.shift(), sales.shift(), exog])
    used = np.isfinite(x).all(axis=1) & sales.notna().all(axis=1).to_numpy()
    x, y = x[used], sales.diff().to_numpy()[used]
    coef = np.linalg.lstsq(x, y)[0].T
    errors = np.cov((y - x @ coef.T).T)
    se = np.sqrt(np.outer(np.diag(errors), np.diag(np.linalg.inv(x.T @ x))))
    assert fit.transitions.to_numpy().tolist() == [[used.sum(), 2999 - used.sum()]]

    def matrices(name):
        return fit.units[name].to_numpy().reshape(-1, 2, 2)

    adjustment = matrices("adjustment")
    draws = np.concatenate(
        [
            matrices("immediate"),
            matrices("control_immediate"),
            -adjustment @ matrices("long_run"),
            -adjustment @ matrices("control_long_run"),
            adjustment,
            fit.units.exog.to_numpy().reshape(-1, 3, 2).swapaxes(1, 2),
        ],
        axis=2,
    )
    # A flat prior on B is not flat in -Pi B, which moves Pi by about 0.1 standard errors here.
    assert np.abs((draws.mean(axis=0) - coef) / se).max() < 0.2
    np.testing.assert_allclose(draws.std(axis=0), se, rtol=0.06)
    np.testing.assert_allclose(matrices("error_cov").mean(axis=0), errors, rtol=0.02)


@pytest.mark.parametrize("initial", ["exact", "conditional"])
def test_it_recovers_what_simulate_planted(initial):
    data, truth = mb.error_correction.simulate(seed=2, feature_effect=0.3)
    model = error_correction(
        own="depth", cross="victim(depth) + attacker(depth)", controls="feature", initial=initial
    )
    fit = quick(model, data, draws=500, tune=200)
    for name in fit.posterior:
        draws = fit.posterior[name]
        z = (draws.mean(["chain", "draw"]) - truth[name]) / draws.std(["chain", "draw"])
        assert z.size == truth[name].size
        assert np.abs(z).max() < 4, name
    for name in ("immediate", "long_run", "adjustment"):
        z = (fit.unit_means[name] - truth[f"unit_{name}"]) / fit.unit_sds[name]
        assert 0.85 < z.std() < 1.15, name
    assert fit.control_effects()["mean"].mean() == pytest.approx(0.3, abs=0.02)


def test_markets_differ_in_their_brands_and_weeks(scanner):
    data = scanner[(scanner.brand <= scanner.category) & (scanner.week > 5 * scanner.category)]
    data = data.assign(brand=data.brand.map({0: "añejo", 1: "b", 2: "c d"}))
    fit = quick(error_correction(), data)
    table = fit.elasticities().query("instrument == 'promo' and horizon == 'immediate'")
    assert table.groupby("market").size().tolist() == [1, 4, 9, 9, 9]
    assert table[table.market == 1].victim.tolist() == ["añejo", "añejo", "b", "b"]
    assert fit.units.market.dtype == np.int64
    assert fit.transitions.used.tolist() == [59, 54, 49, 44, 39]
    assert (table[table.own]["mean"] < -1).all()


def test_with_one_brand_a_market_there_is_no_cross_level(scanner):
    fit = quick(error_correction(cross="gap(depth)"), scanner[scanner.brand == 0])
    assert not [name for name in fit.posterior if "cross" in name]
    assert fit.moderator_table().index.name == "own_term"
    with pytest.raises(ValueError, match="every market has one brand"):
        fit.dip_probability()


def test_no_difference_is_taken_across_a_gap(scanner):
    with_gap = scanner[~((scanner.week == 30) & (scanner.brand == 1))]
    with pytest.warns(mb.DataWarning, match="Gaps cost 10 of 295 transitions"):
        one = quick(error_correction(), with_gap)
    # Swap the two stretches. Only differences across the gap would notice.
    swapped = with_gap.assign(week=with_gap.week.where(with_gap.week > 30, with_gap.week + 100))
    one, other = (
        quick(error_correction(initial="conditional"), data, draws=3, tune=0)
        for data in (with_gap, swapped)
    )
    np.testing.assert_allclose(one.units.long_run, other.units.long_run, atol=1e-7)


def test_dropped_rows_are_gaps(scanner):
    spoilt = scanner.copy()
    spoilt.loc[40, "sales"], spoilt.loc[200, "promo"], spoilt.loc[700, "regular"] = 0, np.nan, -1
    with pytest.warns(mb.DataWarning, match="Dropped 3 of 900 rows"):
        fit = quick(error_correction(missing="drop"), spoilt)
    assert fit.transitions.lost.sum() == 6
    assert fit.posterior.equals(quick(error_correction(), scanner.drop([40, 200, 700])).posterior)


def test_a_constant_predictor_falls_back_on_the_second_level_or_the_prior_and_is_marked():
    data = mb.error_correction.simulate(seed=1, categories=12, brands=2, weeks=150)[0]
    constant = (data.category == 3) & (data.brand == 1)
    data.loc[constant, ["regular", "feature"]] = 2.5, 0
    model = error_correction(controls="feature", initial="conditional")
    fit = quick(model, data, draws=2000, tune=200, unit_draws=2000)
    table = fit.elasticities()
    marked = table[~table.identified]
    assert set(zip(marked.market, marked.attacker, marked.instrument, strict=True)) == {
        (3, 1, "regular")
    }
    assert len(marked) == 4

    own = fit.units.immediate.isel(pair=15)
    mean, cov = fit.posterior.own_immediate[..., 0], fit.posterior.own_immediate_cov
    slope = cov[..., 1, 0].data / cov[..., 0, 0].data
    deviation = (own - mean).data
    z = (deviation[..., 1] - slope * deviation[..., 0]) / np.sqrt(
        cov[..., 1, 1].data - slope * cov[..., 1, 0].data
    )
    assert (z.mean(), z.std()) == pytest.approx((0, 1), abs=0.07)

    controls = fit.control_effects()
    marked = controls[~controls.identified]
    assert marked[["market", "attacker"]].to_numpy().tolist() == [[3, 1]] * 2
    np.testing.assert_allclose(marked.sd, 1 / data.feature.std(), rtol=0.06)
    with pytest.warns(mb.IdentificationWarning, match="extreme draws .* category=3"):
        fit.predict(data.assign(feature=1))


def test_rounding_error_does_not_count_as_variation(scanner):
    level = np.where(scanner.category == 0, 0.3, scanner.week / 10)
    noisy = np.where((scanner.category == 0) & (scanner.week % 2 == 0), 0.1 + 0.2, level)
    one, other = (
        quick(error_correction(exog="tax"), scanner.assign(tax=tax), draws=3, tune=0)
        for tax in (level, noisy)
    )
    np.testing.assert_allclose(one.units.exog, other.units.exog, atol=1e-7)


def test_an_outlying_first_week_does_not_freeze_the_errors_at_their_start():
    data = mb.error_correction.simulate(seed=1, categories=4)[0]
    data.loc[0, "sales"] *= np.exp(1.3)
    variances = quick(error_correction(), data, draws=300, tune=100).units.error_cov[..., 0]
    np.testing.assert_allclose(variances.mean("draw"), 0.04, rtol=0.15)


def test_a_market_whose_proposals_are_rejected_is_named(scanner):
    scanner["sales"] *= np.exp((scanner.category == 2) * 1.06**scanner.week)
    with pytest.warns(UserWarning) as caught:
        fit = error_correction().fit(scanner, draws=100, tune=100, seed=1, progress=False)
    assert any("refused in category=2 (" in str(warning.message) for warning in caught)
    assert (fit.refusal_rates > 0.5).tolist() == [False, False, True, False, False]
    adjustment = fit.units.adjustment.to_numpy().reshape(-1, 3, 3)
    assert np.abs(1 + np.linalg.eigvals(adjustment)).max() < 1


def test_pair_formulas_give_equation_8s_terms(scanner):
    scanner["fresh"] = scanner.category % 2
    scanner["kind"] = np.where(scanner.brand == 0, "label", "national")
    model = error_correction(
        cross="victim(depth) + attacker(kind) + gap(depth**2) + fresh + fresh:attacker(depth)"
    )
    design = model._prepare(model._read(scanner, "raise"))[1].observations.cross
    brands = scanner.groupby(["category", "brand"], as_index=False).first()
    pairs = brands.merge(brands, on="category", suffixes=("", "_a")).query("brand != brand_a")
    distance = pairs.depth_a**2 - pairs.depth**2
    expected = {
        "victim(depth)": pairs.depth,
        "attacker(kind)[T.national]": pairs.brand_a > 0,
        "gap(depth**2)[distance]": distance.abs(),
        "gap(depth**2)[above]": distance > 0,
        "gap(depth**2)[distance_above]": distance.clip(lower=0),
        "fresh": pairs.fresh,
        "fresh:attacker(depth)": pairs.fresh * pairs.depth_a,
    }
    assert list(design.names) == list(expected)
    np.testing.assert_allclose(design.values, pd.DataFrame(expected).astype(float))


def test_the_gap_in_a_trait_with_two_values_has_no_product(scanner):
    fit = quick(error_correction(cross="gap(label)"), scanner.assign(label=scanner.brand == 0))
    assert list(fit.posterior.cross_term[1:]) == ["gap(label)[distance]", "gap(label)[above]"]

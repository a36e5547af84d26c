"""Revenue adds up when log spending is not normal, and is left alone when it is."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mktbayes as mb
from mktbayes.tobit._postestimation.smearing import _shrink_variances
from support.fitting import quick, tobit
from support.samplers import STORED

RUN = {"draws": 100, "tune": 150, "chains": 1, "cores": 1}
LOGNORMAL = {"retransform": "lognormal"}


def skewed_panel(households=120, weeks=60):
    """Log spending is skewed to the left, and twice as variable in odd households.

    `expected` is each row's true spending on a visit.
    """
    rng = np.random.default_rng(0)
    data = mb.tobit.simulate(seed=0, households=households, stores=2, weeks=weeks)[0]
    level = rng.normal(3, 0.4, (households, 2))[data.household, data.store] - 0.5 * data.price
    sd = 0.5 + 0.5 * (data.household % 2)
    error = sd * (2 - rng.gamma(4, 0.5, len(data)))
    expected = np.exp(level + 2 * sd) / (1 + 0.5 * sd) ** 4
    return data.assign(spend=data.visit * np.exp(level + error), expected=expected)


@pytest.fixture(scope="module")
def data():
    return skewed_panel()


@pytest.fixture(scope="module")
def fit(data):
    return quick(tobit(random="intercepts"), data, **RUN)


def gap(predicted, data):
    return predicted.revenue.groupby(data.store).sum() / data.groupby("store").spend.sum() - 1


def test_revenue_adds_up_and_each_households_spending_is_nearer_the_truth(fit, data):
    smeared, plain = fit.predict(), fit.predict(**LOGNORMAL)
    assert gap(plain, data).min() > 0.03
    np.testing.assert_allclose(gap(smeared, data), 0, atol=1e-3)
    pd.testing.assert_series_equal(smeared.probability, plain.probability)
    bias = [
        np.log(p.spend / data.expected).groupby(data.household % 2).mean() for p in (smeared, plain)
    ]
    # Some bias is left, since the two kinds of household share one correction for the skew.
    assert bias[0].abs().max() < bias[1].abs().max() / 3
    assert abs(bias[0].diff()[1]) < abs(bias[1].diff()[1]) / 2


def test_a_skewed_store_is_corrected_and_its_log_normal_neighbour_is_not(data):
    normal = mb.tobit.simulate(seed=0, households=120, stores=2, weeks=60)[0].spend
    mixed = data.assign(spend=data.spend.where(data.store == 1, normal))
    fit = quick(tobit(), mixed, **RUN)
    smeared, plain = fit.predict(), fit.predict(**LOGNORMAL)
    pd.testing.assert_frame_equal(smeared[mixed.store == 0], plain[mixed.store == 0])
    assert abs(gap(smeared, mixed)[1]) < 1e-3 < 0.03 < gap(plain, mixed)[1]


def test_a_rows_factor_is_the_same_in_any_table_and_in_a_loaded_fit(fit, data, tmp_path):
    rows = data.sample(30, random_state=0)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        mb.load(tmp_path / "fit.nc").predict(rows, cores=1), fit.predict().loc[rows.index]
    )


def test_new_households_the_decomposition_and_the_check_are_smeared_too(fit, data):
    new = data.query("household == 0").assign(household=-1)
    ratio = fit.predict(new).revenue / fit.predict(new, **LOGNORMAL).revenue
    expected = 1 / (1 + gap(fit.predict(**LOGNORMAL), data))
    np.testing.assert_allclose(ratio.groupby(new.store).mean(), expected, atol=0.02)

    before = data.query("week == 1")
    after = before.assign(price=before.price - 0.3)
    change = (fit.predict(after).revenue - fit.predict(before).revenue).groupby(before.store).mean()
    np.testing.assert_allclose(fit.decompose(before, after)["mean"].xs("total", level=1), change)

    smeared, plain = (fit.predictive_check(**options) for options in ({}, LOGNORMAL))
    assert smeared.p_value.xs("revenue", level=1).between(0.3, 0.7).all()
    spread = [check.xs("outcome_sd", level=1) for check in (smeared, plain)]
    pd.testing.assert_frame_equal(*spread)


def test_the_factor_keeps_its_sampling_error(fit, data):
    """Else every draw would give the observed total, and a store's interval would vanish."""
    before = data.query("week == 1")
    total = fit.decompose(before.assign(feature=-50.0), before).xs("total", level=1)
    plain = fit.decompose(before.assign(feature=-50.0), before, **LOGNORMAL).xs("total", level=1)
    width = [(table.high - table.low) / table["mean"] for table in (total, plain)]
    assert (width[0] / width[1]).between(0.5, 1.5).all()


@pytest.mark.parametrize(
    "outcome", ["log10(spend) ~ price", "np.log1p(spend) ~ price", "log(spend) ~ paid"]
)
def test_other_logs_and_terms_that_only_visits_have(data, outcome):
    data = data.assign(paid=lambda d: d.price.where(d.visit == 1))
    visits = data.query("visit == 1")
    fit = quick(tobit(outcome, random="intercepts"), data, **RUN)
    if "paid" in outcome:
        assert fit.predict(visits).spend.sum() == pytest.approx(visits.spend.sum(), rel=0.01)
    else:
        np.testing.assert_allclose(gap(fit.predict(), data), 0, atol=1e-3)


@pytest.mark.parametrize(("households", "weeks"), [(5, 12), (15, 10), (60, 40)])
@pytest.mark.parametrize("seed", [0, 1])
def test_log_normal_data_are_left_alone_in_small_samples_too(seed, households, weeks):
    size = {"households": households, "weeks": weeks, "stores": 2}
    fit = quick(tobit(), mb.tobit.simulate(seed=seed, selection_corr=0.65, **size)[0], **RUN)
    np.testing.assert_allclose(fit.predict().revenue, fit.predict(**LOGNORMAL).revenue, rtol=0.01)


def test_the_factors_follow_the_draws_when_those_are_replaced(data):
    fit = quick(tobit(random=None), data, **RUN)
    fit.predict()
    fit.posterior = fit.posterior.assign(error_sd=fit.posterior.error_sd * 1.1)
    np.testing.assert_allclose(gap(fit.predict(), data), 0, atol=1e-3)


def test_the_papers_formula_is_not_smeared_unless_asked(fit):
    pd.testing.assert_frame_equal(
        fit.predict(formula="paper"), fit.predict(formula="paper", **LOGNORMAL)
    )


def test_auto_is_lognormal_for_a_version_1_fit_and_without_unit_draws(data):
    assert mb.load(STORED / "version-1" / "tobit" / "fit.nc")._first_version == 1
    fit = quick(tobit(random="intercepts"), data, **RUN)
    fit._first_version = 1
    pd.testing.assert_frame_equal(fit.predict(), fit.predict(**LOGNORMAL))
    assert gap(fit.predict(retransform="smearing"), data).abs().max() < 1e-3

    bare, new = quick(tobit(), data, unit_draws=0), data.head().assign(household=-1)
    pd.testing.assert_frame_equal(bare.predict(new), bare.predict(new, **LOGNORMAL))
    with pytest.raises(ValueError, match="unit_draws"):
        bare.predict(new, retransform="smearing")
    with pytest.raises(ValueError, match="retransform"):
        bare.predict(new, retransform="duan")


@given(st.lists(st.tuples(st.integers(0, 5), st.floats(0, 1e4)), min_size=1, max_size=40))
def test_a_shrunken_variance_lies_between_its_own_and_that_of_all(rows):
    labels, square = map(np.array, zip(*rows, strict=True))
    unit = np.unique(labels, return_inverse=True)[1]
    excess, z = _shrink_variances(square, unit)
    capped = square.clip(max=9)
    own = np.bincount(unit, capped) / np.bincount(unit) - capped.mean()
    assert z >= 0
    assert (excess * (own - excess) >= -1e-9).all()

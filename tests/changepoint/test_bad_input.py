"""Errors for bad data and arguments, and warnings of weak identification."""

import numpy as np
import pandas as pd
import pytest

import mktbayes as mb
from mktbayes.changepoint._data.identification import instrument_strength
from mktbayes.sampling import Chain, check_settings
from support.fitting import PAPER, bind, changepoint, quick


def with_value(column, value, row=17):
    return lambda data: data.assign(**{column: data[column].where(data.index != row, value)})


def entered(value):
    return lambda data: data.assign(entered=value(data) if callable(value) else value)


STATED = {"entry": "entered"}
AT = r"in 1 row \(firm=1, year=6\)"


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (with_value("x", -1), {}, f"The dose 'x' is negative .* {AT}"),
        (with_value("x", np.nan), {}, f"'x' is missing {AT}. Fill it in .with 0"),
        (with_value("y", np.inf), {}, f"'y' is infinite {AT}"),
        (with_value("year", 5), {}, "Duplicate keys"),
        (with_value("size", 9), {"moderators": "size"}, f"'size' varies within a unit {AT}"),
        (lambda d: d.assign(x=0), {}, "No unit is treated"),
        (lambda d: d.assign(x=d.x.astype(str)), {}, "'x' holds numbers as text"),
        (lambda d: d.assign(y=1.0), {}, "never varies"),
        (lambda d: d.assign(x=d.loose), {}, r"x is collinear with .*C\(year\)"),
        (lambda d: d, {"treatment": "dose"}, "no column 'dose'"),
        (lambda d: d, {"instruments": "loose + I(2 * loose)"}, "collinear .* the instruments"),
        (lambda d: d, {"outcome": "y ~ size", "moderators": "size"}, "moderating Intercept"),
        (entered(5), STATED, "'x' is positive before the entry stated in 'entered'"),
        (entered(np.nan), STATED, "positive for a unit with no entry"),
        (entered(lambda d: -d.year), STATED, "'entered' varies within a unit"),
        (entered(0.5), STATED, "'entered' is not a whole number"),
        (entered(pd.Timestamp("2000")), STATED, "holds dates, but the panel's times are numbers"),
        (lambda d: d.assign(Intercept=d["size"]), {"moderators": "Intercept"}, "Rename the column"),
        (lambda d: d, {"outcome": "y ~ size", "random": "I(2 * size)"}, "collinear"),
        (lambda d: d.assign(year=d.year / 2), {}, "'year' is not a whole number"),
        (lambda d: d.assign(year="t" + d.year.astype(str)), {}, "'year' must count periods"),
        (lambda d: d.assign(year=202346 + d.year + 48 * (d.year > 6)), {}, "202352 and 202401"),
        (lambda d: d.assign(year=20230001 + 100 * d.year), {}, "year-month-day codes"),
        (
            lambda d: d.assign(year=pd.to_datetime(7 * d.year + (d.year == 3), unit="D")),
            {},
            "not whole periods apart",
        ),
        (
            lambda d: d.assign(big=d["size"] > 1),
            {"moderators": "I(1 * big)", "latent_instruments": ["I(1 * big)"]},
            "needs a continuous moderator",
        ),
    ],
)
def test_bad_data_are_named(firms, change, options, message):
    with pytest.raises(mb.DataError, match=message):
        quick(changepoint(**options), change(firms))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome": "y ~ x + C(year)"}, "outcome= uses the treatment 'x'"),
        ({"outcome": "x ~ C(year)", "instruments": None}, "both the outcome and the treatment"),
        ({"instruments": "log(x + 1)"}, "instruments= uses the treatment"),
        ({"instruments": "loose + y"}, "instruments= uses the outcome"),
        ({"random": "y"}, "random= uses the outcome"),
        ({"changepoints": -1}, "changepoints must be at least 0"),
        ({"changepoints": 0, "delay": 2}, "delay= needs a changepoint"),
        ({"delay": [1, 2]}, "one value for each of 1"),
        ({"delay": 1.5}, "delay must be an integer"),
        ({"moderators": "size", "latent_instruments": ["sise"]}, "Did you mean 'size'"),
        ({"time": "firm"}, "must be different columns"),
        ({"entry": 4}, "entry must be the name of a column"),
        ({"endogenous": "no"}, "endogenous must be True or False"),
        ({"priors": mb.tobit.Priors()}, "mktbayes.changepoint.Priors"),
    ],
)
def test_bad_arguments_are_named_before_any_data(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        changepoint(**options)


def test_bad_priors_are_named(firms):
    with pytest.raises(TypeError, match="between_cov must be"):
        mb.changepoint.Priors(between_cov=mb.priors.LKJ())
    with pytest.raises(ValueError, match="each of error_scales"):
        mb.changepoint.Priors(error_scales=[1, 0])
    with pytest.raises(ValueError, match="needs 4: coef:Intercept, effect:0, effect:1, response_t"):
        quick(changepoint(priors=mb.changepoint.Priors(between_scales=[1, 1])), firms)


def noise(data):
    return np.random.default_rng(0).normal(size=len(data))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d, {"instruments": "1"}, "add nothing to the outcome's own terms"),
        (lambda d: d, {"instruments": "loose"}, "add nothing to the outcome's own terms"),
        (lambda d: d, {"instruments": "loose + relation"}, "add nothing .* the units' intercepts"),
        (lambda d: d.assign(z=noise(d)), {"instruments": "loose + z"}, "instruments are weak"),
        (lambda d: d.assign(x=d.x > 1), {}, "either zero or one amount"),
        (with_value("x", 1e7), {"instruments": None}, "firm=1, over a million times"),
        (
            lambda d: d.assign(x=d.x * (d.firm < 20), control=1.0 * (d.firm >= 20)),
            {"moderators": "control", "instruments": None},
            "constant or collinear among the 20 treated units",
        ),
        (lambda d: d, {"delay": 0}, "Stage 0 covers 0.0% of the dosed rows"),
        (lambda d: d, {"delay": 40}, "Stage 1 covers 0.0% of the dosed rows"),
        (
            lambda d: d.assign(y=d.y + 1000),
            {"priors": mb.changepoint.Priors.paper()},
            "far outside the unscaled prior",
        ),
        (
            lambda d: d,
            {"moderators": "relation", "latent_instruments": ["relation"]},
            "latent instrument for 'relation' is weak",
        ),
    ],
)
def test_weak_identification_is_warned_of(firms, change, options, message):
    with pytest.warns(mb.IdentificationWarning) as caught:
        quick(changepoint(**options), change(firms), draws=500)
    assert any(pd.Series([str(w.message) for w in caught]).str.contains(message))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d[d.year >= 6], {}, "For 30 of 30 treated units, such as firm=0, the period"),
        (lambda d: d[d.year != 3], {}, "the period before the first positive dose is not observed"),
        (
            lambda d: d.assign(year=d.year + 2000, entered=0),
            STATED,
            "2001 periods before the panel",
        ),
        (lambda d: d.assign(year=5 * d.year, entered=0), STATED, "closer than 5"),
    ],
)
def test_doubtful_times_are_warned_of(firms, change, options, message):
    with pytest.warns(mb.DataWarning, match=message):
        quick(changepoint(instruments=None, **options), change(firms))


@pytest.mark.filterwarnings("error::mktbayes.IdentificationWarning")
def test_instruments_are_not_judged_when_the_dose_is_exogenous(firms):
    assert (
        "first_stage" in quick(changepoint(instruments="loose", endogenous=False), firms).posterior
    )


def test_the_first_stage_f_is_that_of_a_regression_with_firm_dummies(firms):
    z, w = (firms.loose * firms.relation).to_numpy()[:, None], firms[["loose"]].to_numpy()
    design = np.hstack([z, w, pd.get_dummies(firms.firm).to_numpy(float)])
    bread = np.linalg.inv(design.T @ design)
    coef = bread @ design.T @ firms.x.to_numpy()
    residual = firms.x.to_numpy() - design @ coef
    plain = bread[0, 0] * residual @ residual / (len(firms) - design.shape[1])
    clustered = (np.bincount(firms.firm, design @ bread[0] * residual) ** 2).sum()
    found = instrument_strength(firms.x.to_numpy(), z, w, firms.firm.to_numpy())
    assert found == pytest.approx(coef[0] ** 2 / max(plain, clustered))


def test_a_bad_number_names_the_firm(firms):
    model = changepoint(**PAPER)  # which reads these sums, and does not remake them
    sampler = bind(model, firms)
    sampler.layout.term_sums[0, 0, 0, 2] = np.nan
    chain = Chain(sampler, check_settings(5, 0, 1, 1, 0, 0), 0)
    firm = sampler.layout.unit_at[2]
    with pytest.raises(mb.SamplingError, match=f"sweep 1, while drawing .* for firm={firm}\\."):
        chain.advance(chain.open(1), 5)

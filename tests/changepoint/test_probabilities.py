"""`changepoint_probabilities`, against quadrature and closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from mktbayes.kernels import changepoint_probabilities

pytestmark = pytest.mark.usefixtures("each_build")
FIRM = {
    "residual": [0.1, -0.5, -0.3, 1.2, 0.9],
    "dose": [0, 1, 1, 1, 1],
    "age": [-1, 0, 1, 2, 3],
    "mean": [0, -0.4, 1, 2],
    "cov": np.diag([0.01, 0.16, 0.16, 2.25]),
    "error_sd": 0.15,
}


def brute_force(residual, dose, age, mean, cov, error_sd, terms, changepoint=1, other_times=()):
    """The rows' dense normal density given the times, integrated over each delay by quadrature."""
    count = len(other_times) + 1
    linear = len(mean) - count
    slope = np.linalg.solve(cov[linear:, linear:], cov[linear:, :linear]).T
    conditional_cov = cov[:linear, :linear] - slope @ cov[linear:, :linear]
    prior = stats.multivariate_normal(mean[linear:], cov[linear:, linear:])

    def times(time):
        return np.insert(np.array(other_times, float), changepoint - 1, time)

    def starts(time):
        return np.ceil(np.maximum(times(time), 0)).cumsum()

    def mass(delay, low, high):
        stage = (age[:, None] >= starts(delay)).sum(axis=1)
        design = np.column_stack([terms, dose[:, None] * np.eye(count + 1)[stage]])
        rows = stats.multivariate_normal(
            cov=design @ conditional_cov @ design.T + error_sd**2 * np.eye(len(age))
        )

        def density(time):
            expected = design @ (mean[:linear] + slope @ (times(time) - mean[linear:]))
            return prior.pdf(times(time)) * rows.pdf(residual - expected)

        return integrate.quad(density, low, high, epsabs=0, epsrel=1e-9)[0]

    last = max(0, int(age.max() + 1 - starts(0)[changepoint - 1]))
    edges = [-40, *range(last), 40]
    masses = np.array([mass(m, edges[m], edges[m + 1]) for m in range(last + 1)])
    return masses / masses.sum()


def random_firm(seed, changepoints, n_terms):
    rng = np.random.default_rng(seed)
    age = rng.permutation(np.arange(-3, 7))[: rng.integers(1, 9)]
    size = n_terms + 2 * changepoints + 1
    factor = rng.normal(size=(size, size + 3)) / np.sqrt(size)
    return {
        "residual": rng.normal(size=len(age)),
        "dose": np.maximum(rng.normal(1, 1, len(age)), 0) * (age >= 0),
        "age": age,
        "mean": np.append(rng.normal(size=size - changepoints), rng.uniform(0, 3, changepoints)),
        "cov": factor @ factor.T,
        "error_sd": rng.uniform(0.4, 1.5),
        "terms": rng.normal(size=(len(age), n_terms)),
        "changepoint": int(rng.integers(1, changepoints + 1)),
        "other_times": rng.normal(1, 1.5, changepoints - 1),
    }


@given(st.integers(0, 10**6), st.integers(1, 3), st.sampled_from([0, 1, 2, 9]))
def test_they_match_brute_force_integration(seed, changepoints, n_terms):
    firm = random_firm(seed, changepoints, n_terms)
    np.testing.assert_allclose(
        changepoint_probabilities(**firm), brute_force(**firm), rtol=1e-6, atol=1e-12
    )


@pytest.mark.parametrize("mean_time", [-30.0, 2.0, 45.0])
def test_the_data_can_outweigh_a_prior_probability_that_underflows(mean_time):
    # Known effects, so that each delay's likelihood has a closed form.
    residual, sd, time_sd = np.array([0.0, 0.0, 1.0, 1.0]), 0.01, 0.7
    cov = np.diag([1e-18, 1e-18, 1e-18, time_sd**2])
    found = changepoint_probabilities(
        residual, np.ones(4), range(4), mean=[0, 0, 1, mean_time], cov=cov, error_sd=sd
    )
    assert found[2] == pytest.approx(1)
    edges = (np.array([-np.inf, 0, 1, 2, 3, np.inf]) - mean_time) / time_sd
    near, far = (edges[:-1], edges[1:]) if mean_time < 0 else (-edges[1:], -edges[:-1])
    near, far = special.log_ndtr(-near), special.log_ndtr(-far)
    prior = near + np.log1p(-np.exp(far - near))
    # Choose the noise so that the likelihood and the prior, which favour different delays, balance.
    sd = (2 * max(1, prior[[1, 3]].max() - prior[2])) ** -0.5
    likelihood = -np.abs(np.arange(5) - 2) / (2 * sd**2)
    found = changepoint_probabilities(
        residual, np.ones(4), range(4), mean=[0, 0, 1, mean_time], cov=cov, error_sd=sd
    )
    np.testing.assert_allclose(found, special.softmax(prior + likelihood), rtol=1e-7, atol=1e-100)


def test_a_firm_with_no_dose_has_its_prior():
    found = changepoint_probabilities(**FIRM | {"dose": np.zeros(5)})
    expected = np.diff(stats.norm.cdf([-np.inf, 0, 1, 2, 3, np.inf], 2, 1.5))
    np.testing.assert_allclose(found, expected, rtol=1e-12)
    assert changepoint_probabilities(**FIRM | {"dose": [0] * 5, "age": [-1] * 5}).tolist() == [1]


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_units_of_measure_change_nothing(unit):
    scale = np.array([unit, unit, unit, 1])
    rescaled = {
        "residual": np.multiply(FIRM["residual"], unit),
        "mean": FIRM["mean"] * scale,
        "cov": FIRM["cov"] * np.outer(scale, scale),
        "error_sd": FIRM["error_sd"] * unit,
    }
    np.testing.assert_allclose(
        changepoint_probabilities(**FIRM | rescaled), changepoint_probabilities(**FIRM), rtol=1e-9
    )


def test_many_well_measured_terms_do_not_underflow():
    # Each further term has a row of its own, and so says nothing of the delay.
    extra = 80
    terms = np.eye(5 + extra, 1 + extra, -4) * 1e4
    terms[:, 0] = np.arange(5 + extra) < 5
    wide = {name: np.append(FIRM[name], np.zeros(extra)) for name in ("residual", "dose", "age")}
    wide["mean"] = np.insert(FIRM["mean"], 1, np.zeros(extra)).astype(float)
    wide["mean"][-3:] = FIRM["mean"][1:]
    wide["cov"] = np.diag(np.insert(np.diag(FIRM["cov"]), 1, np.ones(extra)))
    np.testing.assert_allclose(
        changepoint_probabilities(**wide, error_sd=0.15, terms=terms),
        changepoint_probabilities(**FIRM),
        rtol=1e-9,
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dose": [0, 1, 1]}, r"dose has shape \(3,\), but must have shape \(5,\)"),
        ({"residual": [0, np.nan, 0, 0, 0]}, r"residual must be finite, but is nan at index \[1\]"),
        ({"dose": [0, -1, 1, 1, 1]}, "dose must not be negative: index 1"),
        ({"dose": [1] * 5}, "dose must be zero before entry"),
        ({"age": [-1, 0, 0.5, 2, 3]}, "age must be a whole number"),
        ({"mean": [0, 1, 2]}, r"mean .* must have shape \(4,\)"),
        ({"cov": np.ones((4, 4))}, "positive definite"),
        ({"cov": np.triu(np.ones((4, 4)))}, "symmetric"),
        ({"error_sd": 0}, "error_sd must be positive"),
        ({"error_sd": 1e-200}, "too extreme"),
        ({"changepoint": 2}, "needs the earlier response times"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        changepoint_probabilities(**FIRM | change)

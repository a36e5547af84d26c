"""The marginal likelihood and the units' likelihoods, against brute-force integration."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import log_ndtr, logsumexp

import mktbayes as mb
from mktbayes.changepoint._postestimation.marginal import Marginal
from mktbayes.changepoint._sampler.sampler import make_sampler
from mktbayes.priors import HalfT, InverseWishart
from mktbayes.sampling import covariance_cholesky, covariance_prior, unconstrain_covariance
from support.changepoint_joint import VARIANTS, Experiment
from support.fitting import changepoint, quick
from support.joint import draw_covariance, variants

pytestmark = pytest.mark.filterwarnings("ignore::mktbayes.IdentificationWarning")


def row_log_densities(outcome_error, dose, index, cov):
    """The log density of each row, given all of its unit's values."""
    sd = np.sqrt(cov[..., 0, :1])
    density = stats.norm.logpdf(outcome_error, 0, sd)
    if cov.shape[-1] == 1:
        return density
    mean = index + cov[..., 0, 1:] / sd**2 * outcome_error
    conditional_sd = np.sqrt(cov[..., 1, 1:] - (cov[..., 0, 1:] / sd) ** 2)
    return density + np.where(
        dose > 0, stats.norm.logpdf(dose, mean, conditional_sd), log_ndtr(-mean / conditional_sd)
    )


def likelihoods_at_prior_draws(experiment, truth, obs, rng, count=160_000):
    """By unit, the logs of `count` likelihoods, each given values drawn from their prior."""
    cov, varying, found = truth["unit_cov"], experiment.varying, []
    latent = len(cov) - varying
    slopes = np.linalg.solve(cov[varying:, varying:], cov[varying:, :varying])
    chol = np.linalg.cholesky(cov[:varying, :varying] - cov[:varying, varying:] @ slopes)
    for unit, traits in enumerate(truth["unit_traits"]):
        classes = (rng.random((count, latent)) < truth["latent_share"]) - 0.5
        fixed = np.tile(traits[: len(traits) - latent], (count, 1))
        means, rows = np.hstack([fixed, classes]) @ truth["population"], obs.unit == unit
        gap = truth["unit_values"][unit, varying:] - means[:, varying:]
        values = means[:, :varying] + gap @ slopes + rng.normal(size=(count, varying)) @ chol.T
        delays = np.ceil(values[:, experiment.linear :].clip(0))
        delays = np.ones((count, 1)) if experiment.variant.delay else delays
        stage = (obs.age[rows, None] >= delays.cumsum(axis=1)[:, None]).sum(axis=2)
        random = experiment.random.shape[1]
        error = obs.response[rows] - experiment.common[rows] @ truth["common"]
        error = error - values[:, :random] @ experiment.random[rows].T
        error -= np.take_along_axis(values, random + stage, axis=1) * obs.dose[rows]
        index = np.polyval(truth["first_stage"][::-1], experiment.z[rows])
        logs = row_log_densities(error, obs.dose[rows], index, truth["error_cov"]).sum(axis=1)
        found.append(
            logs
            + (stats.multivariate_normal.logpdf(gap, cov=cov[varying:, varying:]) if latent else 0)
        )
    return np.array(found)


@pytest.mark.parametrize("name", variants(VARIANTS, "two changepoints", "latent instrument"))
def test_a_units_likelihood_matches_averaging_over_its_values(name):
    experiment, rng = Experiment(VARIANTS[name]), np.random.default_rng(0)
    truth = experiment.draw_parameters(rng)
    errors = np.array([[1.5, -0.8], [-0.8, 1]]) * (1 if experiment.spec.endogenous else np.eye(2))
    truth["error_cov"] = errors[: experiment.equations, : experiment.equations]
    truth["first_stage"] = np.array([0.3, 0.5])[: len(truth["first_stage"])]
    obs = experiment.draw_data(rng, truth)
    sampler = make_sampler(experiment.spec, obs, experiment.unscaled(obs), experiment.priors)
    parts = [truth[key].ravel() for key in ("common", "first_stage", "population", "latent_share")]
    parts += [truth[key][np.tril_indices_from(truth[key])] for key in ("error_cov", "unit_cov")]
    marginal = Marginal(sampler, obs)
    point = marginal.unconstrain(np.concatenate([*parts, np.zeros(marginal.rows.stages)]))
    found = marginal.log_likelihoods(point[None], rng, 1, samples=20_000)[0]

    logs = likelihoods_at_prior_draws(experiment, truth, obs, rng)
    weights = np.exp(logs - logsumexp(logs, axis=1, keepdims=True))
    error = np.hypot(weights.std(axis=1) * np.sqrt(logs.shape[1]), 0.003)
    assert error.max() < 0.05
    assert np.abs((found - logsumexp(logs, axis=1, b=1 / logs.shape[1])) / error).max() < 4


@pytest.mark.parametrize("prior", [HalfT(scale=0.7, df=4), InverseWishart(scale=2, extra_df=3)])
def test_a_covariances_prior_integrates_to_one_in_its_unconstrained_parameters(prior):
    rng, form = np.random.default_rng(0), covariance_prior(prior, 3)
    covs = np.array([draw_covariance(rng, prior, 3)[0] for _ in range(4000)])
    chol = covariance_cholesky(unconstrain_covariance(covs), form)[0]
    np.testing.assert_allclose(chol @ chol.mT, covs, rtol=1e-7)
    found = mb.evidence.bridge_sampling(
        unconstrain_covariance(covs), lambda x: covariance_cholesky(x, form)[1]
    )
    assert abs(found.value) < 4 * found.se < 0.08


@pytest.mark.parametrize(("changepoints", "endogenous"), [(0, False), (1, True), (2, True)])
def test_the_evidence_matches_brute_force_on_a_tiny_panel(changepoints, endogenous):
    """Against the likelihood averaged over draws from the prior, in the data's own units."""
    dose = np.array([[0, 1.2, 0.7, 1.5], [0, 0, 2, 0.9], [0, 0, 0, 0]])
    y = np.array([[0.3, -0.6, 0.9, 1.8], [-0.8, 0.4, 1.1, 0.2], [0.5, -0.2, 1, -1.1]])
    z = np.array([[-1, 1, 0.3, 1.4], [-0.5, 0.2, 1.6, 0.6], [-1.2, 0.1, -0.7, -1.5]])
    firm, year = np.indices(y.shape).reshape(2, -1)
    data = {"firm": firm, "year": year, "y": y.ravel(), "x": dose.ravel(), "z": z.ravel()}
    size, prior = 2 + 2 * changepoints, InverseWishart(scale=8, extra_df=10)
    priors = mb.changepoint.Priors(
        coef_sd=0.7, response_time_sd=1.5, error_cov=prior, between_cov=prior, scaled=False,
        error_scales=[0.9, 0.8], between_scales=[0.5] * size,
    )  # fmt: skip
    model = changepoint(
        "y ~ 1", instruments="z", changepoints=changepoints, endogenous=endogenous, priors=priors
    )
    found = quick(model, pd.DataFrame(data), draws=2000, tune=500, thin=2).evidence()

    rng, count = np.random.default_rng(0), 200_000

    def covariances(scales):
        normals = rng.normal(size=(count, len(scales) + 10, len(scales)))
        return 8 * np.linalg.inv(normals.mT @ normals) * np.outer(scales, scales)

    errors = covariances([0.9, 0.8]) * (1 if endogenous else np.eye(2))
    means = rng.normal(0, [0.7] * (2 + changepoints) + [1.5] * changepoints, (count, 1, size))
    values = (
        means + rng.normal(size=(count, 3, size)) @ np.linalg.cholesky(covariances([0.5] * size)).mT
    )
    starts = np.ceil(values[..., 2 + changepoints :].clip(0)).cumsum(axis=2)
    stage = ((np.arange(4) - np.array([[1], [2], [9]]))[..., None] >= starts[:, :, None]).sum(
        axis=3
    )
    error = y - values[..., :1] - np.take_along_axis(values, 1 + stage, axis=2) * dose
    index = rng.normal(0, 0.7, (count, 2)) @ [np.ones(12), z.ravel()]
    logs = row_log_densities(error.reshape(count, 12), dose.ravel(), index, errors).sum(axis=1)
    error = np.hypot(np.linalg.norm(np.exp(logs - logsumexp(logs))), found.se)
    assert abs(found.value - logsumexp(logs) + np.log(count)) < 4 * error < 0.4


@pytest.fixture(scope="module")
def data():
    return mb.changepoint.simulate(seed=1, firms=12)[0]


@pytest.fixture(scope="module")
def fit(data):
    return quick(changepoint("y ~ 1"), data, draws=600, tune=300)


@pytest.mark.filterwarnings("ignore::mktbayes.ConvergenceWarning")
def test_compare_chooses_a_changepoint_and_refuses_other_responses(data, fit):
    none = quick(changepoint("y ~ 1", changepoints=0), data, draws=600, tune=300)
    table = mb.compare({0: none, 1: fit})
    assert table.index[table.chosen].tolist() == [1]
    close = replace(none.evidence(), value=table.log_evidence[1] - 1.9)
    assert mb.compare({0: close, 1: fit.evidence()}).chosen.to_dict() == {1: False, 0: True}
    with pytest.raises(ValueError, match=r"different data or responses.*outcomes given doses"):
        mb.compare({"full": fit, "alone": quick(changepoint("y ~ 1", instruments=None), data)})
    with pytest.warns(mb.ConvergenceWarning, match="harmonic mean"):
        assert fit.evidence("newton_raftery").value > table.log_evidence[1]


def test_likelihoods_are_by_firm_in_the_datas_units_whatever_the_cores(data, fit):
    found = fit.log_likelihood(draws=200, cores=1)
    assert found.sizes == {"chain": 2, "draw": 100, "unit": 12}
    assert found.equals(fit.log_likelihood(draws=200, cores=2))
    one, other = (
        quick(changepoint("y ~ 1", endogenous=False), table, draws=3, tune=0).log_likelihood()
        for table in (data, data.assign(y=10 * data.y, x=data.x / 3))
    )
    shift = data.groupby("firm").x.agg(lambda x: (x > 0).sum() * np.log(3) - len(x) * np.log(10))
    np.testing.assert_allclose((other - one)[0, 0], shift)


@pytest.mark.filterwarnings("ignore::mktbayes.ConvergenceWarning")
def test_leaving_out_a_firm_is_near_plain_importance_sampling_where_that_is_safe(fit):
    table, logs = fit.loo(), fit.log_likelihood().to_numpy().reshape(-1, 12)
    plain = np.log(len(logs)) - logsumexp(-logs, axis=0)
    safest = table.pareto_k.argmin()
    assert table.elpd.iloc[safest] == pytest.approx(plain[safest], abs=0.1)
    assert (table.elpd < logsumexp(logs, axis=0) - np.log(len(logs))).all()

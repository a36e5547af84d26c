"""The sweep under AR(1) errors with gaps and groups' shocks, against dense matrices.

Its caches of whitened sums are checked too: a restart remakes them, and must change no draw.
"""

import numpy as np
import pytest
from scipy import linalg, stats

import mktbayes as mb
from support.changepoint_extended_joint import SKEW_SD, Default, ExtendedExperiment, stationary_cov
from support.changepoint_joint import COEF_SD, advance
from support.fitting import bind, changepoint
from support.joint import FALSE_ALARM_RATE

FIRMS, GROUPS, DRAWS, THIN = 11, 3, 400, 5


def ragged(**options):
    """An experiment on firms that each miss some years, and all of them the same two."""
    rng, years = np.random.default_rng(0), np.delete(np.arange(12), [7, 8])
    periods = tuple(np.sort(rng.choice(years, rng.integers(4, 10), False)) for _ in range(FIRMS))
    groups = tuple(np.arange(FIRMS) % GROUPS)
    return ExtendedExperiment(Default(periods=periods, groups=groups, instruments=None, **options))


def start_at_the_truth(experiment):
    """The truth is a draw from the posterior, so the chain needs no warm-up."""
    rng = np.random.default_rng(0)
    truth = experiment.draw_parameters(rng)
    obs = experiment.draw_data(rng, truth)
    sampler = experiment.bind(obs)
    return obs, sampler, experiment.to_state(rng, sampler, truth)


def standardised_coefficients(experiment, parameters, obs):
    """The common coefficients, the shocks, the units' linear coefficients and the population's.

    Given all else they are normal, with the mean and covariance of generalised least squares. So
    what this returns is standard normal, if the parameters are a draw from the posterior.
    """
    linear, traits = experiment.linear, parameters["unit_traits"]
    values, population = parameters["unit_values"], parameters["population"]
    delays = experiment.variant.delay or np.ceil(values[obs.unit, linear:].clip(0))
    stage = (obs.age[:, None] >= np.cumsum(delays, axis=-1)).sum(axis=1)
    stages = np.eye(experiment.variant.changepoints + 1)[stage] * obs.dose[:, None]
    own = np.hstack([experiment.random, stages])
    shocks, common = parameters["shocks"], experiment.common_terms(obs.dose)
    shock = np.ravel_multi_index((experiment.group, experiment.when), shocks.shape)
    columns = [
        common,
        experiment.error_factor(parameters) @ experiment.skew_terms(parameters),
        np.eye(shocks.size)[shock],
        linalg.block_diag(*(own[obs.unit == unit] for unit in range(len(values)))),
        np.kron(traits[obs.unit], np.ones(linear)) * np.tile(own, traits.shape[1]),
    ]
    deviation = values - traits @ population
    found = [parameters["common"], shocks, deviation[:, :linear], population[:, :linear]]

    between = np.linalg.inv(parameters["unit_cov"])
    shock_cov = stationary_cov(parameters["shock_process"][1], experiment.calendar)
    prior = linalg.block_diag(
        np.eye(common.shape[1]) / COEF_SD**2,
        np.eye(experiment.skews) / SKEW_SD**2,
        np.kron(np.diag(parameters["shock_sd"] ** -2), np.linalg.inv(shock_cov)),
        np.kron(np.eye(len(values)), between[:linear, :linear]),
        np.eye(traits.shape[1] * linear) / COEF_SD**2,
    )
    from_times = -deviation[:, linear:] @ between[linear:, :linear]
    linear_term = flatten([0 * found[0], 0 * found[1], from_times, 0 * found[3]])

    factor = experiment.error_factor(parameters) * parameters["error_cov"][0, 0] ** 0.5
    design, response = (np.linalg.solve(factor, x) for x in (np.hstack(columns), obs.response))
    precision = design.T @ design + prior
    mean = np.linalg.solve(precision, design.T @ response + linear_term)
    return linalg.cholesky(precision) @ (flatten(found) - mean)


def flatten(arrays):
    return np.concatenate([np.ravel(array) for array in arrays])


def misfit(experiment, twin):
    """The largest z-score of the draws' means and variances under `twin`, over its limit."""
    obs, sampler, state = start_at_the_truth(experiment)
    draws = []
    for _ in range(DRAWS):
        advance(sampler, state, THIN)
        draws.append(standardised_coefficients(twin, experiment.from_state(sampler, state), obs))
    draws = np.array(draws)
    squares = (draws**2).sum(axis=0)
    tails = [
        *stats.norm.cdf(draws.sum(axis=0) / np.sqrt(DRAWS)),
        *stats.chi2.cdf(squares, DRAWS),
        stats.chi2.cdf(squares.sum(), draws.size),
    ]
    return np.abs(stats.norm.ppf(tails)).max() / stats.norm.isf(FALSE_ALARM_RATE / 2 / len(tails))


@pytest.mark.parametrize(
    "options",
    [
        {"changepoints": 2, "moderators": ("m",), "random": "1 + u"},
        {"changepoints": 3, "delay": (2, 0, 1)},
        {"errors": "iid", "stated_entry": True},
    ],
    ids=["own delays", "an empty stage", "iid"],
)
def test_the_coefficients_and_shocks_are_drawn_as_by_dense_least_squares(options):
    experiment = ragged(**options)
    assert misfit(experiment, experiment) < 1


def test_a_twin_that_ignores_the_gaps_disagrees():
    experiment, twin = ragged(), ragged()
    twin.period = np.arange(len(twin.period))
    assert misfit(experiment, twin) > 1


@pytest.mark.filterwarnings("ignore::mktbayes.IdentificationWarning", "ignore:For .* treated units")
@pytest.mark.parametrize(
    "options",
    [
        {"changepoints": 2, "moderators": "size", "latent_instruments": ["size"]},
        {"errors": "iid"},
        {"group": "state", "errors": "iid", "levels": "random", "delay": 1},
        {"group": "state", "changepoints": 2, "moderators": "size"},
    ],
    ids=["default", "correlated levels, iid", "groups, iid", "groups, robust"],
)
def test_neither_restarts_nor_threads_change_a_draw(options):
    data = mb.changepoint.simulate(seed=1, firms=500)[0].sample(frac=0.8, random_state=0)
    data["state"] = data.groupby("firm").ngroup() % 11
    sampler = bind(changepoint(**{"levels": "correlated", "errors": "robust"} | options), data)
    assert sampler.n_streams > 4

    def run(batches, threads):
        rng = np.random.default_rng(0)
        state = sampler.start(rng)
        state["streams"] = rng.integers(2**64, size=(sampler.n_streams, 16), dtype=np.uint64)
        return [advance(sampler, state, sweeps, threads) for sweeps in batches][-1], state

    expected = run([8], threads=1)
    np.testing.assert_equal(run([1, 4, 3], threads=1), expected)
    np.testing.assert_equal(run([8], threads=3), expected)

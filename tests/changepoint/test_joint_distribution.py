"""The sweep leaves the joint distribution of parameters and data invariant."""

import dataclasses

import numpy as np
import pytest

from support.changepoint_extended_joint import EXTENDED_VARIANTS, ExtendedExperiment
from support.changepoint_joint import VARIANTS, Experiment
from support.joint import failures, is_caught, sized_variants


@pytest.mark.parametrize(("name", "replicates"), sized_variants(VARIANTS, "one changepoint"))
def test_the_sweep_keeps_the_joint_distribution(name, replicates):
    assert not failures(Experiment(VARIANTS[name]), replicates)


@pytest.mark.long
@pytest.mark.parametrize("name", ["two changepoints", "latent instrument"])
def test_the_portable_build_keeps_the_joint_distribution(name, monkeypatch):
    monkeypatch.setenv("MKTBAYES_PORTABLE", "1")
    assert not failures(Experiment(VARIANTS[name]))


@pytest.mark.long
@pytest.mark.parametrize("prior", ["error_prior", "unit_prior"])
def test_one_degree_of_freedom_too_many_in_a_conditional_is_caught(prior):
    def tamper(sampler):
        right = getattr(sampler, prior)
        return dataclasses.replace(sampler, **{prior: right._replace(df=right.df + 1)})

    assert is_caught(Experiment(VARIANTS["one changepoint, inverse Wishart"], tamper))


def test_delays_drawn_one_period_late_are_caught():
    def tamper(sampler):
        layout = dataclasses.replace(sampler.layout, age=sampler.layout.age + 1)
        return dataclasses.replace(sampler, layout=layout)

    assert is_caught(Experiment(VARIANTS["one changepoint"], tamper))


@pytest.mark.parametrize(
    ("name", "replicates"), sized_variants(EXTENDED_VARIANTS, "default", "groups, robust")
)
def test_the_extended_sweep_keeps_the_joint_distribution(name, replicates):
    assert not failures(ExtendedExperiment(EXTENDED_VARIANTS[name]), replicates)


@pytest.mark.long
def test_the_portable_build_keeps_the_extended_joint_distribution(monkeypatch):
    monkeypatch.setenv("MKTBAYES_PORTABLE", "1")
    assert not failures(ExtendedExperiment(EXTENDED_VARIANTS["groups, robust, instruments"]))


def close_the_gaps(sampler):
    lags = sampler.lags._replace(gaps=np.minimum(sampler.lags.gaps, 1))
    return dataclasses.replace(sampler, lags=lags)


def narrow_the_skews_prior(sampler):
    prior = sampler.common_prior.copy()
    prior[-sampler.coefficients.n_skews :] *= 1.5
    return dataclasses.replace(sampler, common_prior=prior)


def widen_the_shocks_prior(sampler):
    return dataclasses.replace(sampler, error_scale=2 * sampler.error_scale)


def count_each_dose_levels_rows_twice(sampler):
    """With iid errors nothing else reads these counts."""
    layout = dataclasses.replace(sampler.layout, unit_rows=2 * sampler.layout.unit_rows)
    return dataclasses.replace(sampler, layout=layout)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "tamper"),
    [
        ("default", close_the_gaps),
        ("default", narrow_the_skews_prior),
        ("groups, iid", widen_the_shocks_prior),
        ("correlated levels, iid", count_each_dose_levels_rows_twice),
    ],
)
def test_a_fault_in_the_extended_sweep_is_caught(name, tamper):
    assert is_caught(ExtendedExperiment(EXTENDED_VARIANTS[name], tamper))

"""The sweep leaves the joint distribution of parameters and data invariant."""

import dataclasses

import pytest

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

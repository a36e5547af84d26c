import dataclasses

import pytest

from support.joint import compare
from support.tobit_joint import VARIANTS, Experiment

REPLICATES = 4000


def failures(experiment):
    z, limit, stickiness = compare(experiment, REPLICATES, seed=0)
    assert stickiness < 0.995, "some parameter hardly moves, so the test says nothing of it"
    return {name: round(value, 1) for name, value in z.items() if not abs(value) < limit}


@pytest.mark.parametrize("name", VARIANTS)
def test_the_sweep_keeps_the_joint_distribution(name):
    assert not failures(Experiment(VARIANTS[name]))


@pytest.mark.parametrize("name", ["tobit", "probit"])
def test_so_does_the_portable_build(name, monkeypatch):
    monkeypatch.setenv("MKTBAYES_PORTABLE", "1")
    assert not failures(Experiment(VARIANTS[name]))


@pytest.mark.parametrize("prior", ["error_prior", "intercept_prior"])
def test_one_degree_of_freedom_too_many_in_a_conditional_is_caught(prior):
    def tamper(sampler):
        right = getattr(sampler, prior)
        return dataclasses.replace(sampler, **{prior: right._replace(df=right.df + 1)})

    assert failures(Experiment(VARIANTS["tobit, inverse Wishart"], tamper))

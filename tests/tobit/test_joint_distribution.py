import dataclasses

import pytest

from support.joint import failures, is_caught, sized_variants
from support.tobit_joint import VARIANTS, Experiment


@pytest.mark.parametrize(("name", "replicates"), sized_variants(VARIANTS, "tobit"))
def test_the_sweep_keeps_the_joint_distribution(name, replicates):
    assert not failures(Experiment(VARIANTS[name]), replicates)


@pytest.mark.long
@pytest.mark.parametrize("name", ["tobit", "probit"])
def test_so_does_the_portable_build(name, monkeypatch):
    monkeypatch.setenv("MKTBAYES_PORTABLE", "1")
    assert not failures(Experiment(VARIANTS[name]))


@pytest.mark.long
@pytest.mark.parametrize("prior", ["error_prior", "intercept_prior"])
def test_one_degree_of_freedom_too_many_in_a_conditional_is_caught(prior):
    def tamper(sampler):
        right = getattr(sampler, prior)
        return dataclasses.replace(sampler, **{prior: right._replace(df=right.df + 1)})

    assert is_caught(Experiment(VARIANTS["tobit, inverse Wishart"], tamper))

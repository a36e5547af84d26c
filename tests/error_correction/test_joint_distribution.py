"""The sweep leaves the joint distribution unchanged, and sabotaged sweeps do not."""

from dataclasses import replace

import pytest

from mktbayes.priors import InverseWishart
from support.error_correction_joint import VARIANTS, Experiment
from support.joint import failures, is_caught, sized_variants


@pytest.mark.parametrize(("name", "replicates"), sized_variants(VARIANTS, "exact"))
def test_the_sweep_keeps_the_joint_distribution(name, replicates):
    assert not failures(Experiment(VARIANTS[name]), replicates)


@pytest.mark.long
def test_the_portable_build_keeps_the_joint_distribution(monkeypatch):
    monkeypatch.setenv("MKTBAYES_PORTABLE", "1")
    assert not failures(Experiment(VARIANTS["exact"]))


@pytest.mark.long
def test_leaving_out_the_first_week_is_caught():
    assert is_caught(Experiment(VARIANTS["exact"], lambda sampler: replace(sampler, exact=False)))


@pytest.mark.long
def test_one_degree_of_freedom_too_many_in_a_conditional_is_caught():
    def tamper(sampler):
        wrong = InverseWishart(scale=1.5, extra_df=4)
        return replace(sampler, priors=replace(sampler.priors, error_cov=wrong))

    assert is_caught(Experiment(VARIANTS["conditional"], tamper))

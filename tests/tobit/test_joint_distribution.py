"""The compiled sweep leaves the joint distribution of parameters and data unchanged."""

import dataclasses

import pytest

from support.joint import failures, is_caught, sized_variants
from support.tobit_joint import VARIANTS, Experiment


@pytest.mark.parametrize(
    ("name", "replicates"), sized_variants(VARIANTS, "tobit", "probit, over-relaxed")
)
def test_the_sweep_keeps_the_joint_distribution(name, replicates):
    assert not failures(Experiment(VARIANTS[name]), replicates)


@pytest.mark.long
@pytest.mark.parametrize("name", ["tobit", "tobit, by moves alone", "probit, over-relaxed"])
def test_the_portable_build_keeps_the_joint_distribution(name, monkeypatch):
    monkeypatch.setenv("MKTBAYES_PORTABLE", "1")
    assert not failures(Experiment(VARIANTS[name]))


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "prior", "field"),
    [
        ("tobit, inverse Wishart", "error_prior", "df"),
        ("tobit, inverse Wishart", "intercept_prior", "df"),
        ("tobit, by moves alone", "error_prior", "concentration"),
        ("probit, over-relaxed", "error_prior", "concentration"),
    ],
)
def test_a_conditional_whose_prior_is_off_by_one_is_caught(name, prior, field):
    def tamper(sampler):
        right = getattr(sampler, prior)
        wrong = right._replace(**{field: getattr(right, field) + 1})
        return dataclasses.replace(sampler, **{prior: wrong})

    assert is_caught(Experiment(VARIANTS[name], tamper))

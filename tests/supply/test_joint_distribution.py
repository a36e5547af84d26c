"""The supply models' sweep leaves the joint distribution of parameters and data unchanged."""

import pytest

from support.joint import failures, is_caught, sized_variants
from support.supply_joint import SABOTAGED, VARIANTS


@pytest.mark.parametrize(
    ("name", "replicates"),
    sized_variants(VARIANTS, "varying elasticity", "prices, random effects"),
)
def test_the_sweep_keeps_the_joint_distribution(name, replicates):
    assert not failures(VARIANTS[name], replicates)


@pytest.mark.long
@pytest.mark.parametrize("name", ["varying elasticity", "random effects", "prices"])
def test_the_portable_build_keeps_the_joint_distribution(name, monkeypatch):
    monkeypatch.setenv("MKTBAYES_PORTABLE", "1")
    assert not failures(VARIANTS[name])


@pytest.mark.long
@pytest.mark.parametrize("name", SABOTAGED)
def test_a_slightly_wrong_prior_is_caught(name):
    assert is_caught(SABOTAGED[name])

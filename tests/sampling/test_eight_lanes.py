"""The sweeps in eight lanes are right, and their chains move to and from processors with four."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache
from multiprocessing import get_context

import numpy as np
import pytest

import mktbayes as mb
from mktbayes import _core
from mktbayes.sampling import Chain, WideSampler, check_settings
from support import error_correction_joint as full
from support import error_correction_own_joint as own
from support import tobit_joint
from support.fitting import assert_same_draws, error_correction, quick, tobit
from support.joint import failures, is_caught, sized_variants

pytestmark = pytest.mark.skipif(_core.most_lanes() < 8, reason="needs AVX-512")
BAR_AVX512 = "import os; os.environ['MKTBAYES_NO_AVX512'] = '1'"


def on_more_units(variant):
    """Enough for a full bundle of eight, and one that is mostly spare."""
    return replace(variant, weeks=variant.weeks * 2)


EXPERIMENTS = {
    **{name: (tobit_joint, on_more_units(v)) for name, v in tobit_joint.VARIANTS.items()},
    "scans": (full, replace(full.VARIANTS["scans"], brands=(2,) * 9 + (3,))),
    "at once": (full, replace(full.VARIANTS["exact"], brands=(2,) * 6)),
    "own dynamics": (own, replace(own.VARIANTS["ragged"], items=(9, 2))),
}


@pytest.mark.parametrize(("name", "replicates"), sized_variants(EXPERIMENTS))
def test_the_sweep_keeps_the_joint_distribution(name, replicates):
    module, variant = EXPERIMENTS[name]
    assert not failures(module.Experiment(variant, wide=True), replicates)


@pytest.mark.long
def test_a_prior_that_is_off_by_one_is_caught():
    def tamper(sampler):
        wrong = sampler.error_prior._replace(df=sampler.error_prior.df + 1)
        return replace(sampler, error_prior=wrong)

    variant = EXPERIMENTS["tobit, inverse Wishart"][1]
    assert is_caught(tobit_joint.Experiment(variant, tamper, wide=True))


@cache
def case(name):
    """Each has spare lanes, and more of them in eight than in four."""
    if name == "tobit":
        return tobit(), mb.tobit.simulate(seed=1, households=43, weeks=25)[0]
    sizes = {"full": (35, 7, 60), "own": (2, 35, 40)}[name]
    shape = dict(zip(("categories", "brands", "weeks"), sizes, strict=True))
    return error_correction(dynamics=name), mb.error_correction.simulate(seed=1, **shape)[0]


@cache
def sampler_of(name):
    model, data = case(name)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mktbayes.sampling._wide.MAX_PADDING", 1.2)
        sampler = model._prepare_to_run(model._read(data, "raise"), on_workers=True)[0]
    assert isinstance(sampler, WideSampler)
    return sampler


def new_chain(sampler, draws=8, tune=4):
    return Chain(sampler, check_settings(draws, tune, 1, 1, 5, 4), 0)


@pytest.mark.parametrize("name", ["tobit", "full", "own"])
def test_restarts_threads_and_pickling_change_nothing(name):
    whole, broken = new_chain(sampler_of(name)), new_chain(sampler_of(name))
    whole.advance(whole.open(1), 12)
    broken.sampler = pickle.loads(pickle.dumps(broken.sampler))
    for _ in range(4):
        broken.state = {key: values.copy() for key, values in broken.state.items()}
        broken.advance(broken.open(2), 3)
    np.testing.assert_array_equal(whole.draws, broken.draws)
    np.testing.assert_array_equal(whole.record.unit_mean, broken.record.unit_mean)


@pytest.mark.parametrize("name", ["tobit", "full", "own"])
def test_a_chain_that_keeps_changing_processor_has_the_same_posterior(name, monkeypatch):
    sampler, tune, draws = sampler_of(name), 30, 60
    staying, moving = new_chain(sampler.narrow, draws, tune), new_chain(sampler, draws, tune)
    staying.advance(staying.open(1), tune + draws)
    for turn in range((tune + draws) // 3):
        monkeypatch.setenv("MKTBAYES_NO_AVX512", str(turn % 2))
        moving.advance(moving.open(1), 3)
    one, other = staying.record, moving.record
    sd = np.sqrt((one.unit_squares + other.unit_squares) / (2 * draws))
    gaps = (one.unit_mean - other.unit_mean)[sd > 0] / sd[sd > 0]
    # Two independent chains of 60 draws differ by 0.18 sd, or a few times that if they are sticky.
    assert np.median(np.abs(gaps)) < 0.3
    assert np.mean(np.abs(gaps) > 2) < 0.01


@pytest.mark.parametrize("first", ["0", "1"])
def test_a_checkpoint_moves_between_processors(first, tmp_path, monkeypatch):
    model, data = case("tobit")
    monkeypatch.setenv("MKTBAYES_NO_AVX512", first)
    early = quick(model, data, draws=10, checkpoint=tmp_path)
    assert_same_draws(early, quick(model, data, draws=10))
    stayed = quick(model, data).posterior
    monkeypatch.setenv("MKTBAYES_NO_AVX512", str(1 - int(first)))
    moved = quick(model, data, checkpoint=tmp_path).posterior
    assert moved.isel(draw=slice(10)).equals(early.posterior)
    assert moved.sizes["draw"] == 20
    assert not moved.equals(stayed)


def test_a_worker_without_avx512_runs_the_chains_in_four_lanes(monkeypatch):
    model, data = case("tobit")
    in_eight = quick(model, data)
    without = {"initializer": exec, "initargs": (BAR_AVX512,)}
    with ProcessPoolExecutor(1, get_context("spawn"), **without) as pool:
        sent = quick(model, data, executor=pool)
    monkeypatch.setenv("MKTBAYES_NO_AVX512", "1")
    assert_same_draws(sent, quick(model, data))
    assert not sent.posterior.equals(in_eight.posterior)

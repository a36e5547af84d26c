"""Chains on executors give the same draws, also when workers fail."""

import os
import signal
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from types import SimpleNamespace

import numpy as np
import pytest
from distributed import Client, LocalCluster

import mktbayes as mb
from mktbayes.sampling import _remote
from mktbayes.tobit._sampler.sampler import TobitSampler
from support.fitting import quick
from support.processes import child, needs_fork
from support.samplers import SAMPLERS, assert_same_fit, case

RUN = {"draws": 60, "thin": 2, "unit_draws": 7}


@pytest.fixture
def short_time_slices(monkeypatch):
    run_slice = _remote.RemoteTimeSlicer.run_slice
    monkeypatch.setattr(
        _remote.RemoteTimeSlicer, "run_slice", lambda self, sweeps: run_slice(self, min(sweeps, 13))
    )


class InlineExecutor:
    """A minimal executor, in this process. The calls numbered in `failing` lose their worker."""

    def __init__(self, failing=()):
        self.failing, self.tasks = failing, []

    def submit(self, function, task):
        self.tasks.append(task)
        lost = len(self.tasks) in self.failing

        def result():
            if lost:
                _remote._cached_samplers.clear()
                raise ConnectionError("lost")
            return function(task)

        return SimpleNamespace(result=result)


def test_lost_time_slices_are_retried_and_large_data_are_sent_only_when_needed(
    short_time_slices, monkeypatch
):
    monkeypatch.setattr(_remote, "ALWAYS_SEND_BYTES", 0)
    executor, reports = InlineExecutor({3, 4, 9}), []
    fit = quick(*case("tobit"), chains=1, executor=executor, progress=reports.append, **RUN)
    assert_same_fit(fit, quick(*case("tobit"), chains=1, **RUN))
    assert sum(task.sampler is not None for task in executor.tasks) == 3
    assert reports[-1].sweeps == {0: 130}


def test_an_executor_that_keeps_failing_is_named_and_the_checkpoint_saved(
    short_time_slices, tmp_path
):
    options = {"chains": 1, "checkpoint": tmp_path, **RUN}
    with pytest.raises(mb.ExecutorError, match=r"after sweep 39: ConnectionError"):
        quick(*case("tobit"), executor=InlineExecutor(range(4, 99)), **options)
    reports = []
    fit = quick(*case("tobit"), progress=reports.append, **options)
    assert reports[0].resumed == 39
    assert_same_fit(fit, quick(*case("tobit"), chains=1, **RUN))


def test_a_bad_number_on_a_worker_is_raised_here(monkeypatch):
    start = TobitSampler.start

    def poisoned(self, rng):
        return (state := start(self, rng)) | {"population": np.nan * state["population"]}

    monkeypatch.setattr(TobitSampler, "start", poisoned)
    with pytest.raises(mb.SamplingError, match="sweep 1,"):
        quick(*case("tobit"), executor=InlineExecutor())


def test_a_process_pool_gives_the_same_draws(short_time_slices):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        for name in SAMPLERS:
            assert_same_fit(quick(*case(name), executor=pool, **RUN), quick(*case(name), **RUN))


@needs_fork
def test_a_child_forked_after_threads_gives_the_same_draws(tmp_path):
    fits = {name: quick(*case(name), chains=1, cores=2) for name in SAMPLERS}

    def work():
        for name, fit in fits.items():
            assert_same_fit(quick(*case(name), chains=1, cores=2, checkpoint=tmp_path / name), fit)

    with child(work) as process:
        process.join(120)
        assert process.exitcode == 0


@needs_fork
@pytest.mark.parametrize(
    "names", [SAMPLERS[:1], pytest.param(SAMPLERS[1:], marks=pytest.mark.long)]
)
def test_a_dask_cluster_gives_the_same_draws_though_a_worker_is_killed(
    names, tmp_path, monkeypatch
):
    layout = {"n_workers": 2, "threads_per_worker": 1, "local_directory": tmp_path}
    loopback = {"host": "127.0.0.1", "dashboard_address": None}
    loopback["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    run_slice = _remote.RemoteTimeSlicer.run_slice
    with LocalCluster(**layout, **loopback) as cluster, Client(cluster) as client:
        for name in names:
            client.wait_for_workers(2)
            victims = list(client.run(os.getpid).values())[:1]

            def kill_then_run(self, sweeps, victims=victims):
                if self.chain.number == 0 and self.chain.record.sweeps > 30 and victims:
                    os.kill(victims.pop(), signal.SIGKILL)
                run_slice(self, min(sweeps, 13))

            monkeypatch.setattr(_remote.RemoteTimeSlicer, "run_slice", kill_then_run)
            fit = quick(*case(name), executor=client, checkpoint=tmp_path / name, **RUN)
            assert not victims
            assert_same_fit(fit, quick(*case(name), cores=1, **RUN))

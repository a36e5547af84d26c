"""Checkpoints: resuming after kills and damage, locks, signals, memory and stopping rules."""

import itertools
import os
import signal
import tempfile
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mktbayes as mb
from mktbayes._utils.resources import memory_limit
from mktbayes.sampling._checkpoint.journal import Journal
from mktbayes.sampling._time_slices import LocalTimeSlicer
from support.fitting import quick, tobit
from support.joint import variants
from support.processes import child, needs_fork, small_disk
from support.samplers import SAMPLERS, assert_same_fit, case

ENDLESS = {"draws": 50_000, "thin": 10**6, "tune": 10**9}


def saved_sweeps(folder, chain=0):
    return max((int(p.stem[6:]) for p in folder.glob(f"chain-{chain}/state-*.bin")), default=0)


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture
def short_time_slices(monkeypatch):
    run_slice = LocalTimeSlicer.run_slice
    monkeypatch.setattr(
        LocalTimeSlicer, "run_slice", lambda self, sweeps: run_slice(self, min(sweeps, 3))
    )


def die_at(event, signum):
    """Send this process `signum` at the event with this number.

    Events are time slices and the steps of each save. SIGKILL also leaves a write half done.
    """
    events = itertools.count()

    def instrument(owner, name, corrupt=lambda *arguments: None):
        call = getattr(owner, name)

        def counted(*arguments):
            if next(events) == event:
                if signum == signal.SIGKILL:
                    corrupt(*arguments)
                os.kill(os.getpid(), signum)
            return call(*arguments)

        setattr(owner, name, counted)

    def half_a_draw(journal):
        with journal.draws_path.open("ab") as file:
            file.write(b"half")

    instrument(LocalTimeSlicer, "run_slice")
    instrument(Journal, "_append_draws", half_a_draw)
    instrument(os, "replace", lambda partial, _: os.truncate(partial, 50))
    instrument(os, "fsync")


@needs_fork
@pytest.mark.filterwarnings("error::mktbayes.StorageWarning")
@pytest.mark.parametrize("name", SAMPLERS)
def test_twenty_kills_change_no_draw(name, tmp_path, short_time_slices):
    model, data = case(name)
    options = {"tune": 15, "draws": 100, "thin": 2, "unit_draws": 7}
    unbroken = quick(model, data, cores=1, **options)
    prepared = model._prepare(model._read(data, "raise"))  # once, to keep this test quick
    options |= {"checkpoint": tmp_path, "checkpoint_every": 1e-9, "cores": 2}
    rng, reached = np.random.default_rng(0), []
    # The scheduler decides which chain an event falls in, so later kills leave more room for both.
    for kill, signum in enumerate([*[signal.SIGKILL] * 3, signal.SIGTERM] * 5):

        def work(event=rng.integers(25) + kill, signum=signum):  # noqa: B008
            type(model)._prepare_to_run = lambda *_: prepared
            mb.sampling._run.SLICE_SECONDS = 0.002
            die_at(event, signum)
            quick(model, data, **options | {"draws": 10_000})

        with child(work) as process:
            process.join(60)
            assert process.exitcode == -signum
        reached.append(max(saved_sweeps(tmp_path, chain) for chain in (0, 1)))
    assert reached[0] < 15 < reached[-1]
    draws = max(100, reached[-1] // 2)
    unbroken = (
        unbroken if draws == 100 else quick(model, data, tune=15, draws=draws, thin=2, unit_draws=7)
    )
    assert_same_fit(quick(model, data, **options | {"draws": draws}), unbroken)


@settings(max_examples=5)
@given(lengths=st.lists(st.integers(1, 60), min_size=2, max_size=4), unit_draws=st.integers(0, 9))
def test_an_extended_run_is_the_unbroken_one(lengths, unit_draws, monkeypatch):
    monkeypatch.setattr("mktbayes.sampling._chain.BUFFER_VALUES", 200)
    with tempfile.TemporaryDirectory() as folder:
        for draws in sorted(lengths):
            fit = quick(*case("tobit"), draws=draws, unit_draws=unit_draws, checkpoint=folder)
    assert_same_fit(fit, quick(*case("tobit"), draws=draws, unit_draws=unit_draws))


def test_the_same_call_samples_nothing_more_and_keeps_a_drawn_seed(tmp_path, monkeypatch):
    model, data = case("tobit")
    first = quick(model, data, seed=None, checkpoint=tmp_path)
    monkeypatch.setattr(LocalTimeSlicer, "run_slice", None)
    other_form = pl.from_pandas(data.sample(frac=1, random_state=0).astype({"visit": bool}))
    assert_same_fit(quick(model, other_form, seed=None, checkpoint=tmp_path), first)
    with pytest.raises(mb.StorageError, match="has 20 draws already"):
        quick(model, data, seed=None, draws=10, checkpoint=tmp_path)


def test_chains_can_be_added_and_progress_counts_what_was_resumed(tmp_path):
    reports = []
    quick(*case("tobit"), chains=[1], checkpoint=tmp_path)
    fit = quick(*case("tobit"), chains=3, checkpoint=tmp_path, progress=reports.append)
    assert_same_fit(fit, quick(*case("tobit"), chains=3))
    assert (reports[-1].resumed, reports[-1].done) == (30, 90)


def truncate_end(path):
    os.truncate(path, path.stat().st_size - 9)


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[-70] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize("damage", [truncate_end, flip_a_bit])
@pytest.mark.parametrize("file", ["state-*50.bin", "draws.bin", "units.bin"])
@pytest.mark.parametrize("name", variants(SAMPLERS, "tobit"))
def test_damage_to_the_last_save_falls_back_to_the_one_before(name, tmp_path, file, damage):
    if (name, file) == ("pricing", "units.bin"):
        pytest.skip("it has no units")
    options = {"chains": 1, "checkpoint": tmp_path, "checkpoint_every": 1000}
    quick(*case(name), **options)
    unbroken = quick(*case(name), draws=40, **options)
    damage(next(tmp_path.glob(f"chain-0/{file}")))
    with pytest.warns(mb.StorageWarning, match=f"{file[:5]}.* at sweep 30"):
        assert_same_fit(quick(*case(name), draws=40, **options), unbroken)


@pytest.mark.parametrize("files", ["chain-1/state-*", "chain-1/draws.bin"])
def test_damage_beyond_repair_is_refused_by_name_and_left_alone(tmp_path, files):
    quick(*case("tobit"), checkpoint=tmp_path)
    for path in tmp_path.glob(files):
        os.truncate(path, 40)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    with pytest.raises(mb.StorageError, match=path.name):
        quick(*case("tobit"), checkpoint=tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def test_a_damaged_identity_is_restored_with_its_seed(tmp_path):
    first = quick(*case("tobit"), seed=None, checkpoint=tmp_path)
    flip_a_bit(tmp_path / "run.txt")
    with pytest.warns(mb.StorageWarning, match=r"run\.txt was missing or corrupted"):
        assert_same_fit(quick(*case("tobit"), seed=None, checkpoint=tmp_path), first)


def test_a_state_from_another_run_is_refused(tmp_path):
    for seed in (1, 2):
        quick(*case("tobit"), chains=[seed], seed=seed, checkpoint=tmp_path / str(seed))
    (tmp_path / "2/chain-2").rename(tmp_path / "1/chain-2")
    with pytest.raises(mb.StorageError, match="belongs to another run"):
        quick(*case("tobit"), chains=[2], checkpoint=tmp_path / "1")


@needs_fork
@pytest.mark.parametrize("name", SAMPLERS)
def test_a_full_disk_keeps_what_was_saved(name, tmp_path):
    options = {"checkpoint": tmp_path, "unit_draws": 2, "chains": 1}
    quick(*case(name), **options)
    size_limit = max(path.stat().st_size for path in tmp_path.rglob("*.bin")) + 100
    with pytest.raises(mb.StorageError, match=r"disk is full.*intact"), small_disk(size_limit):
        quick(*case(name), draws=300, **options)
    unbroken = quick(*case(name), draws=300, unit_draws=2, chains=1)
    assert_same_fit(quick(*case(name), draws=300, **options), unbroken)


@pytest.mark.parametrize(
    ("model", "change", "options", "message"),
    [
        (tobit(), lambda d: d, {"seed": 2, "tune": 5}, "seed is 1, not 2; tune is 10, not 5"),
        (tobit(), lambda d: d[1:], {}, "216 rows, not 215"),
        (tobit(), lambda d: d.assign(price=d.price + 1e-9), {}, "differ in 'price'"),
        (tobit(), lambda d: d.assign(price=d.price.to_numpy()[::-1]), {}, "share a row"),
        (tobit("log(spend) ~ 1"), lambda d: d, {}, "outcome is 'log.spend. ~ price', not"),
        (tobit(priors=mb.tobit.Priors.paper()), lambda d: d, {}, r"priors\.coef_sd is 5"),
        (case("probit")[0], lambda d: d, {}, "MultivariateTobit, not tobit.MultivariateProbit"),
    ],
)
def test_another_runs_checkpoint_is_refused_with_what_differs(
    tmp_path, model, change, options, message
):
    quick(*case("tobit"), checkpoint=tmp_path)
    with pytest.raises(mb.StorageError, match=message):
        quick(model, change(case("tobit")[1]), checkpoint=tmp_path, **options)


@pytest.mark.parametrize("name", ["era", "store"])
def test_another_base_level_is_other_data(tmp_path, name):
    model, data = tobit(f"log(spend) ~ price:C({name})"), case("tobit")[1]
    data = data.assign(era=np.where(data.week > 6, "b", "a"), store=np.where(data.store, "b", "a"))
    quick(model, data, checkpoint=tmp_path)
    quick(model, data.astype({name: "category"}), checkpoint=tmp_path)
    with pytest.raises(mb.StorageError, match=f"differ in '{name}'"):
        quick(model, data.astype({name: pd.CategoricalDtype(["b", "a"])}), checkpoint=tmp_path)


@needs_fork
def test_one_process_writes_a_chain_and_a_killed_one_leaves_no_lock(tmp_path):
    options = {"checkpoint": tmp_path / "run", "checkpoint_every": 0.01, **ENDLESS}
    brief = options | {"stop": mb.Stop(seconds=0.01)}

    def work():  # its forked worker outlives it
        pool = ProcessPoolExecutor(1, get_context("fork"))
        quick(*case("tobit"), executor=pool, **options, progress=lambda _: note(pool))

    def note(pool):
        for worker in pool._processes:
            (tmp_path / f"{worker}.pid").touch()

    try:
        with child(work):
            wait_for(lambda: saved_sweeps(tmp_path / "run", 1))
            with pytest.raises(mb.StorageError, match="Another fit is writing chain 1"):
                quick(*case("tobit"), chains=[1], **brief)
            with pytest.raises(TimeoutError):
                quick(*case("tobit"), chains=[2], **brief)
        with pytest.raises(TimeoutError, match="next run goes on"):
            quick(*case("tobit"), **brief)
    finally:
        for path in tmp_path.glob("*.pid"):
            os.kill(int(path.stem), signal.SIGKILL)


@needs_fork
@pytest.mark.parametrize("signum", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_saves_first_and_then_has_its_usual_effect(tmp_path, signum):
    def work():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        options = {"checkpoint": tmp_path, "checkpoint_every": 1000, **ENDLESS}
        quick(*case("tobit"), progress=lambda _: (tmp_path / "going").touch(), **options)

    with child(work) as process:
        wait_for((tmp_path / "going").exists)
        assert not saved_sweeps(tmp_path)
        os.kill(process.pid, signum)
        process.join(60)
        assert process.exitcode == (-signum if signum == signal.SIGTERM else 1)
    assert saved_sweeps(tmp_path, 0) and saved_sweeps(tmp_path, 1)


def test_a_users_handler_is_called_after_the_save_and_put_back(tmp_path):
    saved_at_call = []

    def handler(*_):
        saved_at_call.append(saved_sweeps(tmp_path))

    before = signal.signal(signal.SIGTERM, handler)
    try:
        with pytest.warns(mb.InterruptedWarning):
            fit = quick(
                *case("tobit"), draws=10**5, chains=1, checkpoint=tmp_path,
                progress=lambda p: p.done > 10 and signal.raise_signal(signal.SIGTERM),
            )  # fmt: skip
        assert signal.getsignal(signal.SIGTERM) is handler
    finally:
        signal.signal(signal.SIGTERM, before)
    assert saved_at_call == [10 + fit.posterior.sizes["draw"]]


def test_two_fits_run_at_once_off_the_main_thread(tmp_path):
    def fit(name):
        model, data = case(name)
        return model.fit(data, draws=20, tune=10, chains=2, seed=1, checkpoint=tmp_path / name)

    with warnings.catch_warnings(), ThreadPoolExecutor(2) as pool:
        warnings.simplefilter("ignore", mb.ConvergenceWarning)
        fits = dict(zip(SAMPLERS, pool.map(fit, SAMPLERS), strict=True))
    for name, found in fits.items():
        assert_same_fit(found, quick(*case(name)))


def test_draws_leave_memory_and_the_store_of_units_stays_small(tmp_path, monkeypatch):
    monkeypatch.setattr("mktbayes.sampling._chain.BUFFER_VALUES", 10_000)
    held = []
    tracemalloc.start()
    fit = quick(
        *case("tobit"), draws=8000, chains=1, unit_draws=4, checkpoint=tmp_path,
        checkpoint_every=1e-9, progress=lambda _: held.append(tracemalloc.get_traced_memory()[0]),
    )  # fmt: skip
    tracemalloc.stop()
    assert max(held) < (tmp_path / "chain-0/draws.bin").stat().st_size / 2
    assert (tmp_path / "chain-0/units.bin").stat().st_size <= 3 * 4 * fit.unit_means.nbytes
    assert len(list(tmp_path.glob("chain-0/state-*"))) == 2


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_run_that_cannot_fit_in_memory_is_refused_at_once(name, tmp_path):
    with pytest.raises(MemoryError, match=r"need [\d,.]+ GB.*thin="):
        quick(*case(name), draws=10**11, checkpoint=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_the_memory_limit_is_the_control_groups(tmp_path):
    (tmp_path / "sys/fs/cgroup").mkdir(parents=True)
    (tmp_path / "sys/fs/cgroup/memory.max").write_text("5000000\n")
    assert memory_limit(tmp_path) == 5e6


def test_a_target_stops_the_run_at_the_same_draw_however_it_was_broken(tmp_path):
    options = {"draws": 20_000, "tune": 300, "stop": mb.Stop(ess=500, r_hat=1.02)}
    fit = quick(*case("pricing"), **options)
    summary, draws = fit.summary(), fit.posterior.sizes["draw"]
    assert 200 <= draws < 20_000
    assert not fit.interrupted
    assert summary.ess_bulk.min() >= 500 and summary.r_hat.max() <= 1.02
    quick(*case("pricing"), draws=150, tune=300, checkpoint=tmp_path)
    for _ in range(2):
        assert_same_fit(quick(*case("pricing"), checkpoint=tmp_path, **options), fit)
    model, data = case("pricing")
    with pytest.warns(mb.ConvergenceWarning, match="was not met within draws"):
        model.fit(data, draws=250, tune=50, chains=2, seed=1, stop=mb.Stop(ess=10**5))


def test_a_time_limit_saves_and_hands_back_the_draws_so_far(tmp_path):
    with pytest.warns(mb.InterruptedWarning, match="At the time limit"):
        fit = quick(
            *case("tobit"),
            draws=10**6,
            tune=0,
            chains=1,
            checkpoint=tmp_path,
            stop=mb.Stop(seconds=0.3),
        )
    assert fit.interrupted
    assert saved_sweeps(tmp_path) == fit.posterior.sizes["draw"]

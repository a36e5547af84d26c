"""Running chains: kept unit draws, interrupts, bad numbers, progress and keywords."""

import io
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import mktbayes as mb
from mktbayes.sampling._progress import reporter
from mktbayes.tobit._sampler.sampler import TobitSampler
from support.fitting import quick, tobit

ENDLESS = 1_000_000


@settings(max_examples=12)
@given(draws=st.integers(1, 70), capacity=st.integers(0, 20))
def test_unit_draws_are_every_power_of_two_th_draw_that_fits(panel, draws, capacity):
    every = quick(tobit(), panel, draws=draws, chains=1, unit_draws=draws).units
    kept = quick(tobit(), panel, draws=draws, chains=1, unit_draws=capacity).units
    stride = next((2**k for k in range(8) if len(range(0, draws, 2**k)) <= capacity), None)
    xr.testing.assert_equal(
        kept, every.isel(draw=slice(None, None, stride) if capacity else slice(0))
    )


@pytest.mark.parametrize("identification", ["unit_diagonal", "rescale"])
def test_running_moments_cover_all_draws_even_if_none_is_kept(panel, identification):
    model = tobit(identification=identification)
    every, none = quick(model, panel, unit_draws=20).units, quick(model, panel, unit_draws=0)
    xr.testing.assert_allclose(none.unit_means, every.mean(["chain", "draw"]), rtol=1e-10)
    xr.testing.assert_allclose(none.unit_sds, every.std(["chain", "draw"]), rtol=1e-10)


def interrupt_after(sweeps):
    def callback(progress):
        if min(progress.sweeps.values()) > sweeps:
            raise KeyboardInterrupt

    return callback


def test_an_interrupt_hands_back_the_start_of_every_chain(panel):
    with pytest.warns(mb.InterruptedWarning, match=f"of {ENDLESS} draws from 3 of 3 chains"):
        fit = quick(tobit(), panel, draws=ENDLESS, chains=3, cores=1, progress=interrupt_after(50))
    draws = fit.posterior.sizes["draw"]
    assert fit.interrupted
    assert 40 <= draws < ENDLESS
    unbroken = quick(tobit(), panel, draws=draws, chains=3, unit_draws=draws)
    xr.testing.assert_equal(fit.posterior, unbroken.posterior)
    xr.testing.assert_equal(fit.units, unbroken.units.sel(draw=fit.units.draw))
    assert not [t for t in threading.enumerate() if t.name.startswith("mktbayes")]


def test_an_interrupt_during_warm_up_is_passed_on(panel):
    with pytest.raises(KeyboardInterrupt):
        quick(tobit(), panel, tune=10**9, progress=interrupt_after(0))


def test_an_interrupt_during_the_checks_keeps_the_finished_fit(panel, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("mktbayes._estimator._base.check_convergence", interrupt)
    with pytest.warns(mb.InterruptedWarning, match="20 of 20 draws"):
        assert tobit().fit(panel, draws=20, tune=10).posterior.sizes["draw"] == 20


def test_ctrl_c_during_labelling_keeps_the_finished_fit(panel, monkeypatch):
    collect = mb._estimator._base.collect

    def interrupted(*arguments):
        for _ in range(2):
            signal.raise_signal(signal.SIGINT)
        return collect(*arguments)

    monkeypatch.setattr("mktbayes._estimator._base.collect", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(mb.InterruptedWarning, match="20 of 20 draws"):
            quick(tobit(), panel)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_stops_a_run_of_days():
    code = """
import signal, mktbayes as mb
signal.signal(signal.SIGINT, signal.default_int_handler)
model = mb.MultivariateProbit("visit ~ price", unit="household", alternative="store", time="week")
fit = model.fit(mb.tobit.simulate(seed=0)[0], draws=10**5, thin=100, tune=0,
                progress=lambda p: min(p.sweeps.values()) > 200 and print("going", flush=True))
print("kept", fit.posterior.sizes["chain"], fit.interrupted)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as child:
        try:
            assert child.stdout.readline() == "going\n"
            child.send_signal(signal.SIGINT)
            out, errors = child.communicate(timeout=60)
        finally:
            child.kill()
    assert out.endswith("kept 4 True\n")
    assert "InterruptedWarning" in errors


@pytest.mark.parametrize("poison", [np.nan, np.inf])
def test_a_bad_number_is_raised_with_its_chain_sweep_and_unit(panel, monkeypatch, poison):
    start = TobitSampler.start

    def poisoned(self, rng):
        state = start(self, rng)
        bundle, lane = np.argwhere(self.layout.unit_at == 5)[0]
        state["deviation"][bundle, 0, lane] = poison
        return state

    monkeypatch.setattr(TobitSampler, "start", poisoned)
    with pytest.raises(mb.SamplingError, match=r"Chain 7 .* sweep 1,.* household=105") as error:
        quick(tobit(), panel.assign(household=panel.household + 100), chains=[7])
    assert error.value.fit is None


@pytest.mark.parametrize(
    "name", ["errors", "intercepts", "slopes", "population", "utility", "intercepts_scale"]
)
def test_the_draws_before_a_bad_number_come_with_the_error(panel, monkeypatch, name):
    advance = mb.sampling.Chain.advance

    def poisoned(self, kernel, sweeps):
        if self.record.draws:
            self.state[name][:] = np.nan
        advance(self, kernel, sweeps)

    monkeypatch.setattr(mb.sampling.Chain, "advance", poisoned)
    with pytest.raises(mb.SamplingError) as error:
        quick(tobit(), panel, draws=ENDLESS, chains=1)
    posterior = error.value.fit.posterior
    assert posterior.sizes["draw"] > 0
    assert all(np.isfinite(values).all() for values in posterior.values())


def test_a_callback_sees_the_run_to_its_end_on_the_calling_thread(panel):
    reports = []
    quick(
        tobit(), panel, thin=2, progress=lambda p: reports.append((p, threading.current_thread()))
    )
    assert reports[-1][0].sweeps == {0: 50, 1: 50}
    assert reports[-1][0].done == reports[-1][0].total == 100
    assert {thread for _, thread in reports} == {threading.current_thread()}


def test_a_failing_callback_stops_the_chains(panel):
    with pytest.raises(ZeroDivisionError):
        quick(tobit(), panel, tune=10**9, progress=lambda progress: 1 / 0)


def report_a_day(option):
    with reporter(option) as report:
        for second in range(0, 86_401, 5):
            report(
                mb.Progress(sweeps={0: second}, sweeps_per_chain=86_400, tune=99, seconds=second)
            )


def test_log_lines_are_spaced_and_can_be_silenced(capsys):
    report_a_day(None)
    lines = capsys.readouterr().err.splitlines()
    assert 100 < len(lines) < 160
    assert "warming up, 10 of 86,400 sweeps" in lines[0]
    assert "sampling, 86,400 of 86,400 sweeps" in lines[-1]
    report_a_day(False)
    assert capsys.readouterr() == ("", "")


def test_a_terminal_gets_a_bar(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    report_a_day(None)
    assert "sampling: 100%" in terminal.getvalue()


@pytest.mark.parametrize(
    "options",
    [
        {"draws": 0}, {"draws": 10.5}, {"tune": -1}, {"thin": 0}, {"chains": 0}, {"chains": []},
        {"chains": [1, 1]}, {"seed": -1}, {"seed": "a"}, {"cores": 0}, {"unit_draws": -1},
        {"progress": "bar"}, {"missing": "ignore"}, {"checkpoint": 3}, {"checkpoint_every": 5},
        {"executor": "dask"}, {"stop": 400},
    ],
)  # fmt: skip
def test_a_bad_keyword_is_named(panel, options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        quick(tobit(), panel, **options)

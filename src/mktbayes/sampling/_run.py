"""Chains on threads, in short turns, with the calling thread free to report and to hear signals."""

import math
import signal
import threading
import time
from collections.abc import Callable, Sized
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import dataclass, field

import numpy as np

from mktbayes._utils.errors import SamplingError
from mktbayes._utils.types import Floats
from mktbayes.sampling._chain import Chain, Sampler
from mktbayes.sampling._checkpoint import Checkpoint
from mktbayes.sampling._journal import Journal
from mktbayes.sampling._progress import Progress, ProgressOption, Report, reporter
from mktbayes.sampling._remote import Executor, Parcel, RemoteTurns, start_workers
from mktbayes.sampling._settings import Settings
from mktbayes.sampling._signals import deferred
from mktbayes.sampling._stop import looks
from mktbayes.sampling._time_slices import TURN_SECONDS, LocalTurns, Turns


@dataclass(frozen=True)
class Plan:
    """How to run. None of it changes a draw."""

    cores: int
    progress: ProgressOption = False
    checkpoint: Checkpoint | None = None
    executor: Executor | None = None
    deadline: float = math.inf  # by time.monotonic
    enough: Callable[[Floats], bool] | None = None  # is given chain x draw x value
    interrupts: Sized = ()  # fills when Ctrl-C is heard


@dataclass(frozen=True)
class Run:
    """After an early stop, the chains that have any draws are cut to one length."""

    settings: Settings
    chains: list[Chain]
    draws: Floats  # chain x draw x value
    stopped_by: BaseException | None


class _TimeLimitError(TimeoutError):
    pass


@dataclass
class _Runner:
    chain: Chain
    turns: Turns
    journal: Journal | None
    sound: bool = True  # a bad number leaves half a sweep in the state


@dataclass
class _Rota:
    """Gives each turn to the chain furthest behind, so that an early stop finds all chains even."""

    waiting: list[_Runner]
    sweeps: int
    stop: threading.Event
    lock: threading.Lock = field(default_factory=threading.Lock)

    def work(self) -> None:
        runner = None
        while not self.stop.is_set() and (runner := self.swap(runner)):
            try:
                runner.turns.take(min(self.sweeps - runner.chain.record.sweeps, runner.chain.room))
            except SamplingError:
                runner.sound = False
                raise
            if runner.journal:
                runner.journal.after_turn()

    def swap(self, last: _Runner | None) -> _Runner | None:
        with self.lock:
            if last and last.chain.record.sweeps < self.sweeps:
                self.waiting.append(last)
            self.waiting.sort(key=lambda runner: runner.chain.record.sweeps)
            return self.waiting.pop(0) if self.waiting else None


def run_chains(sampler: Sampler, settings: Settings, plan: Plan) -> Run:
    """Run to the end, to a stop or to a bad number. The result holds the draws in each case."""
    with ExitStack() as stack:
        team = _Team(sampler, settings, plan, stack)
        stopped_by = None
        with deferred(signal.SIGTERM, plan.checkpoint is not None, resend=True) as terminated:
            try:
                with reporter(plan.progress) as report:
                    team.run(report, terminated)
            except (KeyboardInterrupt, SamplingError, _TimeLimitError) as cause:
                stopped_by = cause
            finally:
                team.finish()
        return Run(settings, *team.gather(), stopped_by)


class _Team:
    def __init__(self, sampler: Sampler, settings: Settings, plan: Plan, stack: ExitStack) -> None:
        self.settings, self.plan, self.stop = settings, plan, threading.Event()
        parcel = None if plan.executor is None else Parcel(sampler)
        start_workers(plan.executor)
        threads, self.runners = max(1, plan.cores // len(settings.chains)), []
        for number in settings.chains:
            chain = Chain(sampler, settings, number, buffered=plan.checkpoint is not None)
            turns: Turns = LocalTurns(chain, threads)
            if parcel and plan.executor is not None:
                turns = RemoteTurns(chain, threads, plan.executor, parcel, settings, self.stop)
            journal = None
            if plan.checkpoint:
                journal = stack.enter_context(plan.checkpoint.open(chain, settings.draws))
            self.runners.append(_Runner(chain, turns, journal))
        self.workers = len(self.runners) if parcel else min(plan.cores, len(self.runners))
        # Even one chain gets a new thread. GNU OpenMP ties its pool to the thread that used it, and
        # a forked child that inherits a pool hangs.
        self.pool = ThreadPoolExecutor(self.workers, "mktbayes")
        self.began, self.resumed = time.perf_counter(), sum(self.sweeps().values())

    def sweeps(self) -> dict[int, int]:
        return {runner.chain.number: runner.chain.record.sweeps for runner in self.runners}

    def run(self, report: Report, terminated: list[int]) -> None:
        settings, enough = self.settings, self.plan.enough
        done = max(runner.chain.record.draws for runner in self.runners)
        for draws in looks(done, settings.draws) if enough else ():
            # A resumed chain may be part of the way to its next draw, and so past this look.
            if max(self.sweeps().values()) <= (sweeps := settings.tune + draws * settings.thin):
                self.advance(sweeps, report, terminated)
                if enough and enough(self.gather()[1]):
                    return
        self.advance(settings.sweeps, report, terminated)

    def advance(self, sweeps: int, report: Report, terminated: list[int]) -> None:
        behind = [runner for runner in self.runners if runner.chain.record.sweeps < sweeps]
        rota = _Rota(behind, sweeps, self.stop)
        running = {self.pool.submit(rota.work) for _ in range(self.workers)}
        while running:
            ended, running = wait(running, TURN_SECONDS, FIRST_EXCEPTION)
            for future in ended:
                future.result()
            report(
                Progress(
                    sweeps=self.sweeps(),
                    sweeps_per_chain=self.settings.sweeps,
                    tune=self.settings.tune,
                    seconds=time.perf_counter() - self.began,
                    resumed=self.resumed,
                )
            )
            if terminated or self.plan.interrupts:
                raise KeyboardInterrupt
            unfinished = min(self.sweeps().values()) < self.settings.sweeps
            if unfinished and time.monotonic() > self.plan.deadline:
                raise _TimeLimitError(
                    "The time limit came before any draw was kept. Allow more time, or lower "
                    "tune=. With checkpoint=, the sweeps so far are saved, and the next run goes "
                    "on."
                )

    def finish(self) -> None:
        self.stop.set()
        self.pool.shutdown()
        for runner in self.runners:
            del runner.turns  # a traceback would keep the kernels' scratch alive
            if runner.journal and runner.sound:
                runner.journal.save()

    def gather(self) -> tuple[list[Chain], Floats]:
        runners = [runner for runner in self.runners if runner.chain.record.draws]
        length = min((runner.chain.record.draws for runner in runners), default=0)
        draws = np.empty((len(runners), length, self.runners[0].chain.draws.shape[1]))
        for own, runner in zip(draws, runners, strict=True):
            on_disk = min(runner.chain.first_held, length)
            if runner.journal:
                runner.journal.read_draws(own[:on_disk])
            own[on_disk:] = runner.chain.held[: length - on_disk]
        return [runner.chain for runner in runners], draws

"""Chains on threads, in short turns, with the calling thread free to report and to hear Ctrl-C."""

import threading
import time
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass, field

from mktbayes._errors import SamplingError
from mktbayes.sampling._chain import Chain, Kernel, Sampler
from mktbayes.sampling._progress import Progress, ProgressOption, reporter
from mktbayes.sampling._settings import Settings

TURN_SECONDS = 0.2


@dataclass
class Run:
    settings: Settings
    chains: list[Chain]
    stopped_by: KeyboardInterrupt | SamplingError | None = None


@dataclass
class _Runner:
    chain: Chain
    kernel: Kernel | None = None
    turn: int = 1  # in sweeps


@dataclass
class _Rota:
    """Gives each turn to the chain furthest behind, so that an early stop finds all chains even."""

    waiting: list[_Runner]
    sweeps: int
    threads: int
    stop: threading.Event = field(default_factory=threading.Event)
    lock: threading.Lock = field(default_factory=threading.Lock)

    def work(self) -> None:
        runner = None
        while not self.stop.is_set() and (runner := self.swap(runner)):
            runner.kernel = runner.kernel or runner.chain.open(self.threads)
            began = time.perf_counter()
            sweeps = min(runner.turn, self.sweeps - runner.chain.record.sweeps)
            runner.chain.advance(runner.kernel, sweeps)
            pace = TURN_SECONDS / max(time.perf_counter() - began, 1e-9)
            runner.turn = max(1, int(sweeps * min(pace, 8)))

    def swap(self, last: _Runner | None) -> _Runner | None:
        with self.lock:
            if last and last.chain.record.sweeps < self.sweeps:
                self.waiting.append(last)
            self.waiting.sort(key=lambda runner: runner.chain.record.sweeps)
            return self.waiting.pop(0) if self.waiting else None


def run_chains(sampler: Sampler, settings: Settings, cores: int, progress: ProgressOption) -> Run:
    """Run to the end, to Ctrl-C or to a bad number. The result holds the draws in each case."""
    run = Run(settings, [Chain(sampler, settings, number) for number in settings.chains])
    workers = min(cores, len(run.chains))
    rota = _Rota([_Runner(chain) for chain in run.chains], settings.sweeps, cores // workers)
    began = time.perf_counter()
    try:
        # Even one chain gets a new thread. GNU OpenMP ties its pool to the thread that used it, and
        # a forked child that inherits a pool hangs.
        with reporter(progress) as report, ThreadPoolExecutor(workers, "mktbayes") as pool:
            try:
                running = {pool.submit(rota.work) for _ in range(workers)}
                while running:
                    ended, running = wait(running, TURN_SECONDS, FIRST_EXCEPTION)
                    for future in ended:
                        future.result()
                    report(
                        Progress(
                            sweeps={chain.number: chain.record.sweeps for chain in run.chains},
                            sweeps_per_chain=settings.sweeps,
                            tune=settings.tune,
                            seconds=time.perf_counter() - began,
                        )
                    )
            finally:
                rota.stop.set()
    except (KeyboardInterrupt, SamplingError) as cause:
        run.stopped_by = cause
        rota.waiting.clear()  # the traceback would keep the kernels' scratch alive
    return run

"""Turns on an executor. A chain's state goes out and comes back with each.

So workers need no shared disk and hold nothing that matters: one that dies costs its turn.
"""

import pickle
import secrets
import threading
import time
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Protocol

from mktbayes._utils.errors import ExecutorError, SamplingError
from mktbayes._utils.types import Floats
from mktbayes._utils.version import __version__
from mktbayes.sampling._blas import one_blas_thread
from mktbayes.sampling._chain import Chain, Sampler, State
from mktbayes.sampling._settings import Settings
from mktbayes.sampling._time_slices import LocalTurns

ATTEMPTS = 4  # at one turn
SMALL = 1 << 20  # bytes of data that go with every turn; more is sent when a worker lacks it
SECONDS = (0.5, 30)  # the shortest and the longest turn
KEEP_SECONDS = 600

_kept: dict[str, Sampler] = {}  # on a worker


class Executor(Protocol):
    def submit(self, fn: Any, /, *args: Any, **kwargs: Any) -> Any:
        """Returns something whose `result()` waits for `fn(*args)`."""


@dataclass(frozen=True)
class Task:
    version: str
    token: str
    sampler: bytes | None
    settings: Settings
    chain: int
    arrays: State
    sweeps: int
    seconds: float
    threads: int


@dataclass(frozen=True)
class Outcome:
    arrays: State
    draws: Floats
    unit_draws: Floats  # those made in this turn that are still kept
    error: str | None


class Parcel:
    """The model's data, pickled once for all chains."""

    def __init__(self, sampler: Sampler) -> None:
        self.token, self.content = secrets.token_hex(16), pickle.dumps(sampler, protocol=5)


def start_workers(executor: Executor | None) -> None:
    """A pool forks at its first task, which is safer before the chains' threads and locks exist."""
    if isinstance(executor, ProcessPoolExecutor):
        with suppress(RuntimeError):  # the first turn will explain it
            executor.submit(int)


@dataclass
class RemoteTurns:
    chain: Chain
    threads: int
    executor: Executor
    parcel: Parcel
    settings: Settings
    stop: threading.Event
    worked: float = 0  # seconds

    def take(self, most: int) -> None:
        chain, parcel = self.chain, self.parcel
        content = parcel.content if len(parcel.content) < SMALL or not self.worked else None
        seconds = min(max(self.worked / 10, SECONDS[0]), SECONDS[1])
        arrays = {name: values.copy() for name, values in chain.arrays.items()}
        fixed = self.settings, chain.number, arrays, most, seconds, self.threads
        task, failures = Task(__version__, parcel.token, content, *fixed), 0
        while not self.stop.is_set():
            try:
                outcome = self._call(task)
            except BaseException as cause:  # executors each have their own, and some are not errors
                if (failures := failures + 1) == ATTEMPTS:
                    raise ExecutorError(
                        f"Chain {chain.number} failed {ATTEMPTS} times on the executor, after "
                        f"sweep {chain.record.sweeps:,}: {cause!r}. A process pool does not "
                        "outlive its workers. With checkpoint=, run again on a new one to go on."
                    ) from cause
                self.stop.wait(0.1 * failures)
                continue
            if outcome is not None:
                self.worked += seconds
                chain.absorb(outcome.arrays, outcome.draws, outcome.unit_draws)
                if outcome.error:
                    raise SamplingError(outcome.error)
                return
            task = replace(task, sampler=parcel.content)

    def _call(self, task: Task) -> Outcome | None:
        """A stop does not wait for the worker."""
        # Dask would otherwise hash the arguments, to name the task.
        dask = type(self.executor).__name__ == "Client" and hasattr(self.executor, "scheduler_info")
        remote = self.executor.submit(run_turn, task, **({"pure": False} if dask else {}))
        answer: Future[Outcome | None] = Future()

        def listen() -> None:
            try:
                answer.set_result(remote.result())
            except BaseException as error:
                answer.set_exception(error)

        threading.Thread(target=listen, name="mktbayes-listener", daemon=True).start()
        while not wait([answer], 0.1).done:
            if self.stop.is_set():
                with suppress(Exception):
                    remote.cancel()
                return None
        return answer.result()


def run_turn(task: Task) -> Outcome | None:
    """On a worker. None asks for the data."""
    if task.version != __version__:
        raise RuntimeError(f"A worker has mktbayes {__version__}, and the caller {task.version}")
    sampler = _unpack(task)
    if sampler is None:
        return None
    with one_blas_thread(), ThreadPoolExecutor(1, "mktbayes") as pool:
        return pool.submit(_advance, sampler, task).result()


def _unpack(task: Task) -> Sampler | None:
    sampler = _kept.get(task.token)
    if sampler is None and task.sampler is not None:
        sampler = pickle.loads(task.sampler)  # from the caller's own process, never from a file
        if len(task.sampler) >= SMALL:
            _kept[task.token] = sampler
            timer = threading.Timer(KEEP_SECONDS, _kept.pop, [task.token, None])
            timer.daemon = True
            timer.start()
    return sampler


def _advance(sampler: Sampler, task: Task) -> Outcome:
    chain = Chain(sampler, task.settings, task.chain, buffered=True)
    chain.restore(task.arrays)
    record, turns, error = chain.record, LocalTurns(chain, task.threads), None
    end, deadline = record.sweeps + min(task.sweeps, chain.room), time.monotonic() + task.seconds
    try:
        turns.take(1)
        while record.sweeps < end and time.monotonic() < deadline:
            turns.take(end - record.sweeps)
    except SamplingError as cause:
        error = str(cause)
    numbers = record.unit_draw_numbers
    new = record.unit_draws[: len(numbers)][numbers >= chain.first_held]
    return Outcome(chain.arrays, chain.held.copy(), new, error)

"""Putting off SIGTERM and a second Ctrl-C until the chains are saved."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from typing import Any


@contextmanager
def deferred_termination(wanted: bool) -> Iterator[list[int]]:
    """The list fills when SIGTERM comes. At the end its own handler is back, and is given it."""
    heard: list[int] = []
    before, owner = signal.getsignal(signal.SIGTERM), os.getpid()
    on_main_thread = threading.current_thread() is threading.main_thread()
    if not (wanted and on_main_thread) or before in (signal.SIG_IGN, None):
        yield heard
        return

    def hear(number: int, frame: Any) -> None:
        heard.append(number)
        if os.getpid() != owner:  # a forked worker has nothing to save
            hand_back()

    def hand_back() -> None:
        signal.signal(signal.SIGTERM, before)
        if heard:
            signal.raise_signal(signal.SIGTERM)

    signal.signal(signal.SIGTERM, hear)
    try:
        yield heard
    finally:
        hand_back()


def uninterrupted(work: Callable[[], None]) -> None:
    with ThreadPoolExecutor(1, "mktbayes") as pool:
        future = pool.submit(work)
        while not future.done():
            with suppress(KeyboardInterrupt):
                wait([future])
    future.result()

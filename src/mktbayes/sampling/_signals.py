"""Putting off a signal until the chains are safe."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any


@contextmanager
def deferred(number: signal.Signals, wanted: bool, resend: bool) -> Iterator[list[int]]:
    """The list fills when the signal comes. At the end its handler is back, and may be sent it."""
    heard: list[int] = []
    before, owner = signal.getsignal(number), os.getpid()
    on_main_thread = threading.current_thread() is threading.main_thread()
    if not (wanted and on_main_thread) or before in (signal.SIG_IGN, None):
        yield heard
        return

    def hear(number: int, frame: Any) -> None:
        heard.append(number)
        if os.getpid() != owner:  # a forked worker has nothing to save
            signal.signal(number, before)
            signal.raise_signal(number)

    signal.signal(number, hear)
    try:
        yield heard
    finally:
        signal.signal(number, before)
        if heard and resend:
            signal.raise_signal(number)


def deferred_interrupts() -> AbstractContextManager[list[int]]:
    """Ctrl-C is only noted, however often it comes. A handler of the user's own is left alone."""
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    return deferred(signal.SIGINT, usual, resend=False)

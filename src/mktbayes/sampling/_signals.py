"""Deferring SIGINT and SIGTERM until the chains have stopped and been saved."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any


@contextmanager
def deferred(number: signal.Signals, enabled: bool, resend: bool) -> Iterator[list[int]]:
    """Record a signal in the yielded list, in place of handling it.

    On exit the previous handler is restored, and with `resend` it gets the signal, if one came.
    Nothing is deferred off the main thread, or if the signal is ignored or handled outside Python.
    """
    received: list[int] = []
    previous_handler, parent_pid = signal.getsignal(number), os.getpid()
    on_main_thread = threading.current_thread() is threading.main_thread()
    if not (enabled and on_main_thread) or previous_handler in (signal.SIG_IGN, None):
        yield received
        return

    def record(number: int, frame: Any) -> None:
        received.append(number)
        if os.getpid() != parent_pid:  # a forked worker has nothing to save
            signal.signal(number, previous_handler)
            signal.raise_signal(number)

    signal.signal(number, record)
    try:
        yield received
    finally:
        signal.signal(number, previous_handler)
        if received and resend:
            signal.raise_signal(number)


def deferred_interrupts() -> AbstractContextManager[list[int]]:
    """Record Ctrl-C, however often it comes, unless the user has installed a handler."""
    has_default_handler = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    return deferred(signal.SIGINT, has_default_handler, resend=False)

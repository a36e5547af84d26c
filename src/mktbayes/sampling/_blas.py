"""Holding BLAS to one thread, so that `cores` is the whole budget and sums have one order."""

import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_users = 0


def _start_afresh() -> None:
    """A forked child has none of its parent's threads, one of which may have held the lock."""
    global _lock, _limit, _users
    _lock, _limit, _users = threading.Lock(), ExitStack(), 0


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)


@cache
def _libraries() -> ThreadpoolController:
    """The search for them takes milliseconds. NumPy's and SciPy's are loaded by now."""
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the process's, so of several fits at once the last to end lifts it."""
    global _users
    with _lock:
        if not _users:
            # threadpoolctl lets only the thread that set a limit lift it, and the fit that ends
            # last need not be the one that began first. So a thread of its own does both.
            keeper = _limit.enter_context(ThreadPoolExecutor(1, "mktbayes-blas"))
            limits = keeper.submit(_libraries().limit, limits=1, user_api="blas").result()
            _limit.callback(lambda: keeper.submit(limits.restore_original_limits).result())
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users = max(_users - 1, 0)
            if not _users:
                _limit.close()

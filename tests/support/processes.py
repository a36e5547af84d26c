"""Forked child processes that tests can kill, and a simulated full disk."""

import multiprocessing
import sys
import warnings
from contextlib import contextmanager

import pytest

needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="forks, and sends POSIX signals")


@contextmanager
def child(work):
    """Run `work` in a forked process, which is killed on exit."""
    process = multiprocessing.get_context("fork").Process(target=work)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of forking beside threads
        process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()


@contextmanager
def small_disk(size):
    """Let no file grow past `size` bytes. Python ignores SIGXFSZ, so such a write just fails."""
    import resource

    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)

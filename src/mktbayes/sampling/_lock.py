"""File locks that the system lifts when their holder dies."""

import errno
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mktbayes._utils.errors import StorageError, StorageWarning, warn

_held: set[int] = set()

if sys.platform == "win32":
    import msvcrt

    def _take(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

else:
    import fcntl

    def _take(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _forget() -> None:
        """A forked worker shares its parent's locks, and would keep them after that was killed."""
        while _held:
            os.close(_held.pop())

    os.register_at_fork(after_in_child=_forget)


@contextmanager
def locked(path: Path, patience: float, refusal: str) -> Iterator[None]:
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    _held.add(descriptor)
    try:
        deadline = time.monotonic() + patience
        while not _try(descriptor, path):
            if time.monotonic() > deadline:
                raise StorageError(refusal)
            time.sleep(0.02)
        yield
    finally:
        with suppress(KeyError):
            _held.remove(descriptor)
            os.close(descriptor)


def _try(descriptor: int, path: Path) -> bool:
    try:
        _take(descriptor)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            return False
        warn(
            f"The file system cannot lock {path} ({error.strerror}). Make sure yourself that no "
            "other process runs the same chain.",
            StorageWarning,
        )
    return True

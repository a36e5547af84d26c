"""Writing a file so that a kill or a full disk leaves the old one, or the whole new one."""

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mktbayes._utils.errors import StorageError

PARTIAL = ".partial"


def as_path(name: str, value: object) -> Path:
    if not isinstance(value, str | os.PathLike) or value == "":
        raise TypeError(f"{name} must be a path, not {value!r}")
    return Path(value).expanduser().absolute()


@contextmanager
def writing(path: Path, kept: str) -> Iterator[None]:
    """Explains a failure. `kept` says what is safe."""
    try:
        yield
    except StorageError:
        raise
    except OSError as cause:
        full = cause.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        reason = "the disk is full, or a quota is used up" if full else cause.strerror or str(cause)
        error = StorageError(f"Could not write {path}: {reason}. {kept}")
        error.errno = cause.errno
        raise error from cause


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives a name to write to, which then takes the place of `path`."""
    partial = path.with_name(f"{path.name}.{secrets.token_hex(4)}{PARTIAL}")
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    with suppress(OSError):  # not every system can sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)

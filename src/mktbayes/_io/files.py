"""What saved fits and checkpoints share: atomic writes, and errors that name the file."""

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mktbayes._utils.errors import StorageError

PARTIAL_SUFFIX = ".partial"


def as_path(name: str, value: object) -> Path:
    if not isinstance(value, str | os.PathLike) or value == "":
        raise TypeError(f"{name} must be a path, not {value!r}")
    return Path(value).expanduser().absolute()


def check_format_version(path: Path, version: int, newest: int) -> None:
    if version > newest:
        raise StorageError(
            f"{path} has format version {version}, and this release reads up to {newest}. "
            "Upgrade mktbayes."
        )


@contextmanager
def writing(path: Path, reassurance: str) -> Iterator[None]:
    """Turn an OSError into a `StorageError`. `reassurance` tells the user what is not lost."""
    try:
        yield
    except StorageError:
        raise
    except OSError as cause:
        full = cause.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        reason = "the disk is full, or a quota is used up" if full else cause.strerror or str(cause)
        error = StorageError(f"Could not write {path}: {reason}. {reassurance}")
        error.errno = cause.errno
        raise error from cause


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, then sync it and rename it to `path`.

    A kill or a full disk therefore leaves either the old file or the complete new one.
    """
    partial = path.with_name(f"{path.name}.{secrets.token_hex(4)}{PARTIAL_SUFFIX}")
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

"""The format of a checkpoint's files: a line of JSON, raw arrays, and a checksum of both."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mktbayes._io.files import check_format_version, replacing
from mktbayes._io.migration import FORMAT_VERSION, migrate
from mktbayes._utils.version import __version__
from mktbayes.sampling._chain import State

FORMAT = "mktbayes checkpoint"
CHECKSUM_BYTES = 65  # a line break, and SHA-256 in hexadecimal


class DamageError(Exception):
    """A file is not as it was written."""


def write_checksummed(
    path: Path, header: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]
) -> None:
    """Write the file atomically."""
    layouts = {name: [values.dtype.str, values.shape] for name, values in arrays.items()}
    line = json.dumps(
        {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "mktbayes": __version__,
            **header,
            "arrays": layouts,
        }
    )
    parts = [f"{line}\n".encode(), *(raw_bytes(values) for values in arrays.values())]
    checksum = hashlib.sha256()
    with replacing(path) as partial, partial.open("wb") as file:
        for part in parts:
            checksum.update(part)
            file.write(part)
        file.write(f"\n{checksum.hexdigest()}".encode())


def read_checksummed(path: Path) -> tuple[dict[str, Any], State]:
    """The header, with its run as this release would write it, and the read-only arrays.

    Raises `DamageError` if the checksum is wrong.
    """
    content = path.read_bytes()
    checksum = hashlib.sha256(memoryview(content)[:-CHECKSUM_BYTES]).hexdigest()
    if f"\n{checksum}".encode() != content[-CHECKSUM_BYTES:]:
        raise DamageError(f"{path} is truncated or corrupted")
    offset = content.index(b"\n") + 1
    header, arrays = json.loads(content[:offset]), {}
    version = header["format_version"]
    check_format_version(path, version, FORMAT_VERSION)
    run = header["run"]
    run["model"] = migrate(run["model"], version)
    run.setdefault("first_version", version)  # a version 1 file has none
    for name, (dtype, shape) in header.pop("arrays").items():
        arrays[name] = np.frombuffer(content, dtype, int(np.prod(shape)), offset).reshape(shape)
        offset += arrays[name].nbytes
    return header, arrays


def raw_bytes(values: NDArray[Any]) -> Any:
    """The array's bytes: a view if it is contiguous, and otherwise a copy."""
    return np.ascontiguousarray(values).reshape(-1).view(np.uint8).data

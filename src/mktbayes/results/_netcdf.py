"""A saved fit's file. docs/formats.md describes it."""

import hashlib
import importlib.metadata
import io
import json
import platform
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mktbayes._io.files import replacing, writing
from mktbayes._utils.errors import StorageError
from mktbayes._utils.version import __version__
from mktbayes.results._codec import decode, encode, from_plain, to_plain

FORMAT, VERSION = "mktbayes fit", 1
LIBRARIES = ("numpy", "scipy", "pandas", "formulaic", "xarray")
TEXTS = ("model", "run", "versions", "labels", "columns")


class Contents(NamedTuple):
    facts: dict[str, Any]  # fit for JSON
    groups: dict[str, xr.Dataset]
    table: pd.DataFrame


def write_fit(path: Path, contents: Contents) -> None:
    labels: dict[str, Any] = {}
    groups = {
        name: _plain(own, labels.setdefault(name, {})) for name, own in contents.groups.items()
    }
    groups["table"], columns = _encode_table(contents.table)
    versions = {name: importlib.metadata.version(name) for name in LIBRARIES}
    versions |= {"mktbayes": __version__, "python": platform.python_version()}
    parts = contents.facts | {"versions": versions, "labels": labels, "columns": columns}
    attrs: dict[str, Any] = {name: json.dumps(part) for name, part in parts.items()}
    attrs |= {"format": FORMAT, "format_version": VERSION, "checksum": _checksum(attrs, groups)}
    packed = {name: {"zlib": True, "complevel": 1} for name in groups["table"].data_vars}
    kept = "Any earlier file is as it was, and the fit is still in memory."
    with writing(path, kept), replacing(path) as partial, _Patient(partial, "w+") as file:
        for name, group in [(None, xr.Dataset(attrs=attrs)), *groups.items()]:
            mode: Any = "a" if name else "w"
            try:
                encoding = packed if name == "table" else None
                group.to_netcdf(file, mode, group=name, engine="h5netcdf", encoding=encoding)
            finally:
                file.raise_any()  # in place of whatever HDF5 made of it


class _Patient(io.FileIO):
    """Holds back a failure to write, from which HDF5 does not recover, until that has finished."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        left = memoryview(data).cast("B")
        size = len(left)
        try:
            while left and not self.failure:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return 0

    def raise_any(self) -> None:
        if self.failure:
            raise self.failure


def read_fit(path: Path) -> Contents:
    if path.is_dir():
        raise StorageError(
            f"{path} is a folder, and a saved fit is a file. To open a checkpoint, call fit again "
            "with the same model, data and checkpoint=."
        )
    with path.open("rb") as file:
        try:
            attrs = dict(_open(file, None).attrs)
            if attrs.pop("format", None) != FORMAT:
                raise StorageError(f"{path} is not a fit that mktbayes saved.")
            if (version := attrs.pop("format_version")) > VERSION:
                raise StorageError(
                    f"{path} has format version {version}, and this release reads up to {VERSION}. "
                    "Upgrade mktbayes."
                )
            wanted = attrs.pop("checksum")
            facts = {name: json.loads(attrs[name]) for name in TEXTS}
            groups = {name: _open(file, name) for name in [*facts["labels"], "table"]}
        except StorageError:
            raise
        except Exception as error:  # HDF5 has many ways to fail
            raise StorageError(
                f"{path} is not a saved fit, or is truncated or corrupted ({error})."
            ) from error
    if _checksum(attrs, groups) != wanted:
        raise StorageError(f"{path} is corrupted, or was edited: its checksum does not match.")
    table = _decode_table(groups.pop("table"), facts.pop("columns"))
    labels = facts.pop("labels")
    return Contents(facts, {name: _exact(groups[name], labels[name]) for name in groups}, table)


def _open(file: Any, group: str | None) -> xr.Dataset:
    file.seek(0)
    options = {"decode_times": False, "decode_timedelta": False}
    with xr.open_dataset(file, group=group, engine="h5netcdf", **options) as dataset:  # type: ignore[arg-type]
        return dataset.load().drop_encoding()


def _checksum(attrs: dict[str, Any], groups: dict[str, xr.Dataset]) -> str:
    """Of the JSON and the numbers. HDF5 has none of its own for these."""
    total = hashlib.sha256("".join(attrs[name] for name in TEXTS).encode())
    for _, group in sorted(groups.items()):
        for name in sorted(map(str, group.variables)):
            if (values := group[name].to_numpy()).dtype.kind in "iuf" and values.size:
                for part in np.atleast_2d(values):
                    total.update(np.ascontiguousarray(part).data)
    return total.hexdigest()


def _plain(dataset: xr.Dataset, exact: dict[str, Any]) -> xr.Dataset:
    """With text for the labels that netCDF lacks. `exact` gets what restores them."""
    for name, coord in dataset.coords.items():
        if coord.dtype.kind not in "biuf":
            index = dataset.indexes.get(name)
            values = pd.Series(coord.to_numpy(), dtype=coord.dtype) if index is None else index
            codes, how = encode(values)
            exact[str(name)] = how | {"codes": codes.tolist()}
            text = np.array([str(label) for label in values], dtype=object)
            dataset = dataset.assign_coords({name: (coord.dims, text)})
    return dataset


def _exact(dataset: xr.Dataset, exact: dict[str, Any]) -> xr.Dataset:
    for name, how in exact.items():
        values = decode(np.array(how["codes"], np.int64), how)
        if name in dataset.dims:
            values = pd.Index(values, dtype=values.dtype, tupleize_cols=False, name=name)
        dataset = dataset.assign_coords({name: (dataset[name].dims, values)})
    return dataset


def _encode_table(table: pd.DataFrame) -> tuple[xr.Dataset, list[dict[str, Any]]]:
    """Users' names need not be legal in netCDF, so the variables are numbered."""
    index, variables = table.index, {}
    columns: list[dict[str, Any]] = []
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    parts: list[tuple[str, Any]] = [("column", table[name]) for name in table]
    for role, values in [*parts, *(("index", level) for level in levels)]:
        try:
            array, how = encode(values)
        except TypeError as error:
            raise StorageError(
                f"In the table's {role} {values.name!r}, {error}. Fit with text or numbers there. "
                "This fit can still be pickled, or stored through to_arviz()."
            ) from None
        variables[f"column_{len(columns)}"] = "row", array
        columns.append(how | {"role": role, "name": to_plain(values.name)})
    return xr.Dataset(variables), columns


def _decode_table(stored: xr.Dataset, columns: list[dict[str, Any]]) -> pd.DataFrame:
    found: dict[str, list[pd.Series]] = {"column": [], "index": []}
    for number, how in enumerate(columns):
        values = decode(stored[f"column_{number}"].to_numpy(), how)
        name = from_plain(how["name"])
        found[how["role"]].append(pd.Series(values, dtype=values.dtype, name=name, copy=False))
    table = pd.DataFrame({column.name: column for column in found["column"]}, copy=False)
    levels = [pd.Index(level, dtype=level.dtype, tupleize_cols=False) for level in found["index"]]
    table.index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return table

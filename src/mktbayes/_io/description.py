"""A model and its priors as plain data, and how two such descriptions differ."""

import numbers
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from inspect import getmro
from typing import Any

import numpy as np


def stored_name(kind: type) -> str:
    """The name that files use for one of the package's classes, such as "tobit.Priors"."""
    return f"{kind.__module__.split('.')[1]}.{kind.__name__}"


def package_class(value: Any) -> Any:
    """The class of a model or a prior. For a user's subclass, it is the package's own parent."""
    return next(kind for kind in getmro(type(value)) if kind.__module__.startswith("mktbayes."))


def describe(value: Any) -> Any:
    """A model, a prior or a field as JSON data. A user's subclass is described as its parent."""
    if is_dataclass(value):
        base = package_class(value)
        entries = {entry.name: describe(getattr(value, entry.name)) for entry in fields(base)}
        return {"class": stored_name(base), **entries}
    if isinstance(value, tuple | list):
        return [describe(item) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    return value if isinstance(value, int) or not isinstance(value, numbers.Real) else float(value)


def differences(found: Mapping[str, Any], expected: Mapping[str, Any]) -> list[str]:
    """Phrases that say how two runs differ, such as "seed is 1, not 2".

    Each run is a mapping with a "model", "data" and "settings". The model's `missing` is ignored.
    """
    model, other = (
        {k: v for k, v in run["model"].items() if k != "missing"} for run in (found, expected)
    )
    phrases = list(_field_differences(model, other, ""))
    phrases += _field_differences(found["settings"], expected["settings"], "")
    if model["class"] == other["class"]:
        phrases += _data_differences(found["data"], expected["data"])
    return phrases


def _field_differences(
    found: Mapping[str, Any], expected: Mapping[str, Any], prefix: str
) -> Iterator[str]:
    if found.get("class") != expected.get("class"):
        yield f"{prefix[:-1] or 'the model'} is {found['class']}, not {expected['class']}"
        return
    for name in {**found, **expected}:
        one, other = found.get(name), expected.get(name)
        if isinstance(one, dict) and isinstance(other, dict):
            yield from _field_differences(one, other, f"{prefix}{name}.")
        elif one != other:
            shown = [value["class"] if isinstance(value, dict) else value for value in (one, other)]
            model = "the model's " * ("class" in found)
            yield f"{model}{prefix}{name} is {shown[0]!r}, not {shown[1]!r}"


def _data_differences(found: Mapping[str, Any], expected: Mapping[str, Any]) -> list[str]:
    if found["rows"] != expected["rows"]:
        return [f"the data have {found['rows']:,} rows, not {expected['rows']:,}"]
    columns = found["columns"]
    changed = [
        name for name, digest in expected["columns"].items() if columns.get(name, digest) != digest
    ]
    if changed:
        return [f"the data differ in {', '.join(map(repr, changed))}"]
    same_columns = columns.keys() == expected["columns"].keys()
    return ["the data differ in which values share a row"] * (same_columns and found != expected)

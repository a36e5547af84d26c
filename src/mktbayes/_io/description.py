"""A model and its priors as plain data, and how two such descriptions differ."""

import numbers
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from inspect import getmro
from typing import Any

import numpy as np


def describe(value: Any) -> Any:
    """Fit for JSON. A class is named as in "tobit.Priors"; a user's subclass, by its parent."""
    if is_dataclass(value):
        own = next(kind for kind in getmro(type(value)) if kind.__module__.startswith("mktbayes."))
        entries = {entry.name: describe(getattr(value, entry.name)) for entry in fields(own)}
        return {"class": f"{own.__module__.split('.')[1]}.{own.__name__}", **entries}
    if isinstance(value, tuple | list):
        return [describe(item) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    return value if isinstance(value, int) or not isinstance(value, numbers.Real) else float(value)


def differences(there: Mapping[str, Any], here: Mapping[str, Any]) -> list[str]:
    """Between two runs' identities, each with a "model", "data" and "settings"."""
    model, other = (
        {k: v for k, v in run["model"].items() if k != "missing"} for run in (there, here)
    )
    found = [*_entries(model, other, ""), *_entries(there["settings"], here["settings"], "")]
    if model["class"] == other["class"]:
        found += _data(there["data"], here["data"])
    return found


def _entries(there: Mapping[str, Any], here: Mapping[str, Any], prefix: str) -> Iterator[str]:
    if there.get("class") != here.get("class"):
        yield f"{prefix[:-1] or 'the model'} is {there['class']}, not {here['class']}"
        return
    for name in {**there, **here}:
        one, other = there.get(name), here.get(name)
        if isinstance(one, dict) and isinstance(other, dict):
            yield from _entries(one, other, f"{prefix}{name}.")
        elif one != other:
            shown = [value["class"] if isinstance(value, dict) else value for value in (one, other)]
            model = "the model's " * ("class" in there)
            yield f"{model}{prefix}{name} is {shown[0]!r}, not {shown[1]!r}"


def _data(there: Mapping[str, Any], here: Mapping[str, Any]) -> list[str]:
    if there["rows"] != here["rows"]:
        return [f"the data have {there['rows']:,} rows, not {here['rows']:,}"]
    columns = there["columns"]
    if changed := [name for name, own in here["columns"].items() if columns.get(name, own) != own]:
        return [f"the data differ in {', '.join(map(repr, changed))}"]
    same_columns = columns.keys() == here["columns"].keys()
    return ["the data differ in which values share a row"] * (same_columns and there != here)

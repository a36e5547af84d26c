"""The version of the stored formats, and how the models of an earlier one are read."""

from copy import copy
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple, TypeVar

from mktbayes._io.description import describe, package_class, stored_name

FORMAT_VERSION = 2  # of saved fits and of checkpoints

# By a model's or a prior's stored name: the fields that a version 1 file lacks, with the values
# that give the model it was.
ADDED_IN_VERSION_2: dict[str, dict[str, Any]] = {
    "changepoint.ChangepointSEM": {
        "levels": "random",
        "errors": "iid",
        "group": None,
        "period": None,
    },
    "error_correction.HierarchicalECM": {"period": None, "dynamics": "auto"},
    "supply.CobbDouglas": {"prices": None},
    "tobit.Priors": {"terms": None},
    "changepoint.Priors": {"terms": None},
    "error_correction.Priors": {"terms": None},
}

# A chain's state arrays that a version 1 checkpoint lacks. They begin as in a new chain.
STATE_ADDED_IN_VERSION_2 = ("tuning", "mass", "mean_gradient")

Model = TypeVar("Model")


class ChangedDefault(NamedTuple):
    name: str  # the argument, such as "levels" or "priors.coef_sd"
    was: Any
    now: Any


def migrate(description: Any, version: int) -> Any:
    """A model's description from a file of this version, as this release would write it."""
    if not isinstance(description, dict):
        return description
    entries = {name: migrate(value, version) for name, value in description.items()}
    added = _added_since(version, description.get("class", ""))
    return entries | {name: describe(was) for name, was in added.items() if name not in entries}


def with_earlier_defaults(model: Model, version: int) -> tuple[Model, list[ChangedDefault]]:
    """The model that the same call made at this version, and the defaults that have changed since.

    A call that sets any of a class's later fields cannot be from then, so that class is left alone.
    """
    if not is_dataclass(model):
        return model, []
    kind = package_class(model)
    defaults = {entry.name: entry.default for entry in fields(kind)}
    added = _added_since(version, stored_name(kind))
    changes = []
    if all(getattr(model, name) == defaults[name] for name in added):
        changes = [ChangedDefault(n, v, defaults[n]) for n, v in added.items() if v != defaults[n]]
    earlier = copy(model)  # not `replace`: a user's subclass may take other arguments
    for change in changes:
        object.__setattr__(earlier, change.name, change.was)
    for name in defaults:
        part, inner = with_earlier_defaults(getattr(model, name), version)
        if inner:
            object.__setattr__(earlier, name, part)
            changes += [change._replace(name=f"{name}.{change.name}") for change in inner]
    return earlier if changes else model, changes


def _added_since(version: int, name: str) -> dict[str, Any]:
    return ADDED_IN_VERSION_2.get(name, {}) if version < 2 else {}

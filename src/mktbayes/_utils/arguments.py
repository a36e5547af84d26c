"""Checks on the arguments of public functions. `name` is the argument's name, for messages."""

import importlib
import math
import numbers
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from types import ModuleType

import numpy as np


def whole_number(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def check_between(name: str, value: object, low: float, high: float = math.inf) -> None:
    """Raise unless `value` is a number strictly between `low` and `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not low < float(value) < high:
        raise ValueError(f"{name} must lie strictly between {low} and {high}, not {value}")


def truth_value(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def check_choice(name: str, value: object, *choices: str | None) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}")


def check_prior(name: str, value: object, *kinds: type) -> None:
    if not isinstance(value, kinds):
        *others, last = (kind.__name__ for kind in kinds)
        listed = f"{', '.join(others)} or {last}" if others else last
        raise TypeError(f"{name} must be a mktbayes.priors.{listed}")


def generator(seed: object, default: int | None = None) -> np.random.Generator:
    """A random generator from a checked `seed`, or from `default` if that is None."""
    return np.random.default_rng(default if seed is None else whole_number("seed", seed, least=0))


def check_columns(columns: Mapping[str, object]) -> None:
    """Raise unless each argument is the name of a column, and no two name the same one."""
    for name, column in columns.items():
        if not isinstance(column, str):
            raise TypeError(f"{name} must be the name of a column, not {column!r}")
        if list(columns.values()).count(column) > 1:
            raise ValueError(
                f"{', '.join(columns)} must be different columns, but {column!r} repeats"
            )


def column_list(name: str, value: str | Iterable[str] | None) -> tuple[str, ...]:
    """None, one column or several, as a tuple."""
    if value is not None and not isinstance(value, Iterable):
        raise TypeError(f"{name} must be a list of columns, not {value!r}")
    return () if value is None else (value,) if isinstance(value, str) else tuple(value)


def numbered(name: str, columns: Iterable[str]) -> dict[str, str]:
    """The columns keyed as "name[0]", "name[1]" and so on, for `check_columns`."""
    return {f"{name}[{i}]": column for i, column in enumerate(columns)}


def suggest(name: str, known: Iterable[object]) -> str:
    """A sentence that offers the nearest of the known names, or lists them."""
    names = [str(item) for item in known]
    folded = {item.strip().lower(): item for item in names}
    close = get_close_matches(name.lower(), folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    return f"There are: {', '.join(names[:12]) or 'none'}{', ...' if len(names) > 12 else '.'}"


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which of the package's extras installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        package = module.partition(".")[0]
        raise ImportError(f"This needs {package}: install mktbayes' [{extra}] extra.") from error

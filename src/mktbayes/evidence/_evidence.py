"""An estimate of a log marginal likelihood."""

import hashlib
import math
from dataclasses import dataclass, field

import numpy as np

from mktbayes._utils.types import Floats


@dataclass(frozen=True)
class Evidence:
    """A log marginal likelihood. `joint - supply` is a conditional one, if their draws are apart.

    Attributes
    ----------
    value, se
        The estimate and its Monte Carlo error, which is NaN where there is none to trust.
    method
        "bridge", "gelfand_dey" or "newton_raftery".
    doubts
        Why it cannot be trusted. Each was warned of.
    """

    value: float
    se: float
    method: str
    doubts: tuple[str, ...] = ()
    _of: str | None = field(
        default=None, repr=False
    )  # a digest of the data that it is a density of
    _changepoints: int = field(default=0, repr=False)

    def __sub__(self, other: "Evidence") -> "Evidence":
        if not isinstance(other, Evidence):
            return NotImplemented
        method = self.method if self.method == other.method else f"{self.method} - {other.method}"
        se, doubts = math.hypot(self.se, other.se), self.doubts + other.doubts
        return Evidence(self.value - other.value, se, method, doubts)

    def __float__(self) -> float:
        return self.value


def digest(what: str, values: Floats) -> str:
    """Of rows in any order."""
    ordered = np.ascontiguousarray(values[np.lexsort(values.T)] + 0.0)
    return f"{what} in {len(values)} rows, {hashlib.sha256(ordered.tobytes()).hexdigest()[:12]}"

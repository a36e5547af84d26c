"""An estimate of a log marginal likelihood."""

import hashlib
import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import ClassVar, Protocol

import numpy as np

from mktbayes._utils.types import Floats


class Story(Protocol):
    """What `compare` needs to know of a supply model, beyond its evidence."""

    demand_model: Hashable  # equal for models of the same data whose free demand models are
    is_free: bool  # whether this is that model
    has_supply: bool
    why_untestable: str | None
    needs_strong_evidence: bool  # whether its test rests on priors or on functional form

    def free_evidence(self) -> "Evidence":
        """That of the demand equation, without any constraint or latent variable."""

    def constrained_evidence(self) -> "Evidence":
        """That of the story's demand equation, latent variables and priors, without its supply."""


@dataclass(frozen=True)
class Evidence:
    """An estimate of a log marginal likelihood.

    Subtracting two gives a conditional one, as in `joint - supply`. Its error assumes that they
    come from independent draws.

    Attributes
    ----------
    value, se
        The estimate and its Monte Carlo error, which is NaN for the harmonic mean.
    method
        "bridge", "gelfand_dey" or "newton_raftery".
    doubts
        The reasons, if any, not to trust the estimate. Each was also given as a warning.
    """

    value: float
    se: float
    method: str
    doubts: tuple[str, ...] = ()
    # For `compare`: the `digest` of the data, and the model's number of changepoints.
    _data_digest: str | None = field(default=None, repr=False)
    _changepoints: int = field(default=0, repr=False)
    # A supply fit sets it on the instance. It is not a field, so that `asdict` gives plain values.
    _story: ClassVar[Story | None] = None

    def __sub__(self, other: "Evidence") -> "Evidence":
        if not isinstance(other, Evidence):
            return NotImplemented
        method = self.method if self.method == other.method else f"{self.method} - {other.method}"
        se, doubts = math.hypot(self.se, other.se), self.doubts + other.doubts
        return Evidence(self.value - other.value, se, method, doubts)

    def __float__(self) -> float:
        return self.value


def digest(what: str, values: Floats) -> str:
    """Names `what` an evidence is a density of, with a hash of the rows in any order."""
    ordered = np.ascontiguousarray(values[np.lexsort(values.T)] + 0.0)  # turns -0.0 into 0.0
    return f"{what} in {len(values)} rows, {hashlib.sha256(ordered.tobytes()).hexdigest()[:12]}"

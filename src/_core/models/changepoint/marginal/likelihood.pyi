from typing import Any

from mktbayes._utils.types import Floats, Ints

def fill_unit_likelihoods(
    rows: Any,
    errors: Any,
    means: Floats,
    precisions: Floats,
    stream_state: Ints,
    samples: int,
    variance: float,
    out: Floats,
) -> None: ...

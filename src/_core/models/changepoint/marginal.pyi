from typing import Any

from mktbayes._utils.types import Floats, Ints

def fill_unit_likelihoods(
    rows: Any,
    residuals: Floats,
    offsets: Floats,
    errors: Floats,
    means: Floats,
    precisions: Floats,
    stream_state: Ints,
    samples: int,
    variance: float,
    out: Floats,
) -> None: ...

from typing import Any

import numpy as np
from numpy.typing import NDArray

class Kernel:
    def __init__(
        self, sampler: Any, state: dict[str, NDArray[Any]], record: Any, threads: int
    ) -> None: ...
    def advance(self, sweeps: int, out: NDArray[np.float64]) -> tuple[str, int] | None: ...

def weigh_delays(
    age: NDArray[np.float64],
    dose_sums: NDArray[np.float64],
    term_sums: NDArray[np.float64],
    residual_sums: NDArray[np.float64],
    mean: NDArray[np.float64],
    values: NDArray[np.float64],
    precision: NDArray[np.float64],
    error_precision: float,
    k: int,
) -> list[float] | None: ...

from typing import Any

import numpy as np
from numpy.typing import NDArray

def summarise_rows(rows: Any, position: float, out: NDArray[np.float64]) -> None: ...
def add_revenues(
    rows: Any, weights: NDArray[np.float64], given_visit: bool, sums: NDArray[np.float64]
) -> None: ...
def fill_expectations(
    utility: NDArray[np.float64],
    outcome: NDArray[np.float64],
    error_cov: NDArray[np.float64],
    logged: bool,
    probability: NDArray[np.float64],
    spend: NDArray[np.float64],
) -> None: ...

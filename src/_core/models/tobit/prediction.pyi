import numpy as np
from numpy.typing import NDArray

def fill_expectations(
    utility: NDArray[np.float64],
    outcome: NDArray[np.float64],
    error_cov: NDArray[np.float64],
    logged: bool,
    probability: NDArray[np.float64],
    spend: NDArray[np.float64],
) -> None: ...

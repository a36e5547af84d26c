import numpy as np
from numpy.typing import NDArray

POINTS: int

def fill_log_likelihoods(
    first_row: NDArray[np.int64],
    store: NDArray[np.int64],
    sign: NDArray[np.float64],
    utility: NDArray[np.float64],
    residual: NDArray[np.float64],
    cov: NDArray[np.float64],
    points: NDArray[np.float64],
    out: NDArray[np.float64],
) -> None: ...

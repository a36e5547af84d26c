import numpy as np
from numpy.typing import NDArray

def fill_expectations(
    utility: NDArray[np.float64],
    level: NDArray[np.float64],
    shift: NDArray[np.float64],
    logged: bool,
    probability: NDArray[np.float64],
    spend: NDArray[np.float64],
) -> None: ...

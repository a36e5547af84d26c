import numpy as np
from numpy.typing import NDArray

def evaluate(name: str, values: NDArray[np.float64]) -> NDArray[np.float64]: ...
def overrelax(
    stream_state: NDArray[np.uint64], start: NDArray[np.float64], excess: NDArray[np.float64]
) -> None: ...

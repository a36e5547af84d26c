import numpy as np
import pytest

from mktbayes.supply import simulate


@pytest.fixture(scope="module")
def regions():
    data = simulate(seed=0, model="cobb_douglas", rows=9)[0]
    size = np.linspace(1, 5, 9)
    return data.mul(size, axis=0).assign(size=size, name=list("ihgfedcba"))

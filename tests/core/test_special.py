"""The vector special functions against 50-digit arithmetic, and over-relaxation against SciPy."""

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mktbayes import _core

EPSILON = np.finfo(float).eps


def both_signs(values):
    return np.r_[values, -values]


def quantile(tail):
    guess = stats.norm.isf(float(abs(tail)))
    return mp.sign(tail) * mp.findroot(lambda x: mp.log(mp.ncdf(-x) / abs(tail)), guess)


NEAR, FAR = np.linspace(0, 37, 300), np.geomspace(37.001, 1e8, 60)
# name: (points x, the exact function, the scale of the error at x and y). Rounding x^2 / 2 costs
# the normal density about x^2 / 2 units in the last place.
FUNCTIONS = {
    "exp": (both_signs(np.geomspace(1e-9, 699, 200)), mp.exp, lambda x, y: y),
    "log": (
        np.r_[np.geomspace(3e-308, 1e308, 200), 1 + both_signs(np.geomspace(1e-15, 0.5, 100))],
        mp.log,
        lambda x, y: abs(y),
    ),
    "scaled_tail": (np.r_[NEAR, FAR], lambda x: mp.ncdf(-x) * mp.exp(x * x / 2), lambda x, y: y),
    "smaller_tail": (
        both_signs(NEAR),
        lambda x: mp.ncdf(-abs(x)),
        lambda x, y: y * (1 + x * x / 8),
    ),
    "quantile": (both_signs(np.geomspace(2e-37, 0.5, 100)), quantile, lambda x, y: 1 + abs(y)),
    "log_normal_cdf": (
        both_signs(np.r_[NEAR, FAR]),
        lambda x: mp.log(mp.ncdf(x)),
        lambda x, y: 1 - y,
    ),
    "inverse_mills_ratio": (
        np.r_[both_signs(NEAR), -FAR],
        lambda x: mp.npdf(x) / mp.ncdf(x),
        lambda x, y: y * (1 + max(x, 0) ** 2 / 8),
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_is_right_to_a_few_units_in_the_last_place(each_build, name):
    points, exact, scale = FUNCTIONS[name]
    found = _core.probes.evaluate(name, points)
    with mp.workdps(50):
        wanted = [exact(mp.mpf(x)) for x in points]
        errors = [abs(f - y) / scale(x, y) for x, f, y in zip(points, found, wanted, strict=True)]
    assert max(errors) < 8 * EPSILON


def overrelaxed(start, excess):
    state = np.random.default_rng(0).integers(2**64, size=_core.STREAM_WORDS, dtype=np.uint64)
    result = excess.copy()
    _core.probes.overrelax(state, np.full(len(excess), float(start)), result)
    return result


@pytest.mark.parametrize("start", [-30, -3, -0.2, 0, 1.5, 7.9])
def test_overrelaxation_gives_the_opposite_quantile_nine_times_in_ten(each_build, start):
    distribution, probabilities = stats.truncnorm(start, np.inf), np.linspace(0.001, 0.999, 4000)
    after = distribution.cdf(start + overrelaxed(start, distribution.ppf(probabilities) - start))
    opposite = np.abs(after + probabilities - 1) < 1e-9
    assert stats.binomtest(int(opposite.sum()), len(probabilities), 0.9).pvalue > 1e-4
    assert stats.kstest(after[~opposite], "uniform").pvalue > 1e-4


@pytest.mark.parametrize(("start", "excess"), [(-2, 0.0), (3, 0.0), (8.5, 0.1), (60, 5.0)])
def test_an_excess_of_zero_or_far_in_the_tail_is_drawn_afresh(each_build, start, excess):
    after = start + overrelaxed(start, np.full(4000, excess))
    assert stats.kstest(after, stats.truncnorm(start, np.inf).cdf).pvalue > 1e-4


@given(st.floats(-1e6, 1e6), st.floats(0, 1e6))
def test_an_overrelaxed_excess_is_finite_and_not_negative(each_build, start, excess):
    after = overrelaxed(start, np.full(8, excess))
    assert ((after >= 0) & (after < np.inf)).all()

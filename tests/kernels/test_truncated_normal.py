"""The truncated normal, against its exact distribution and high-precision arithmetic."""

import mpmath as mp
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import log_ndtr

from mktbayes import _core
from mktbayes.kernels import truncated_normal

INF = np.inf
INTERVALS = [
    (-INF, INF), (0, INF), (-INF, 0), (-3, INF), (2.5, INF), (7.99, INF), (8.01, INF),
    (-INF, -12), (38, INF), (100, INF), (-INF, -100), (-100, INF), (-1, 1), (-0.2, 3), (-6, -5),
    (7.5, 9), (7.9, 7.92), (20, 21), (100, 100.01), (-100.001, -100), (9, 9.05), (0.3, 0.3101),
    (0.3, 0.3099), (-0.004, 0.005), (1, 1 + 1e-9), (-1e-200, 1e-200), (100, 100 + 1e-8),
]  # fmt: skip


def exact_cdf(x, lower, upper):
    if upper < -lower:
        return 1 - exact_cdf(-x, -upper, -lower)
    if upper - lower < 1e-6:  # flat to a part in a million, where differences of tails cancel
        return (x - lower) / (upper - lower)
    start = log_ndtr(-lower)
    return np.expm1(log_ndtr(-x) - start) / np.expm1(log_ndtr(-upper) - start)


@pytest.mark.parametrize(("lower", "upper"), INTERVALS)
def test_draws_have_the_exact_distribution(each_build, lower, upper):
    x = truncated_normal(0, 1, lower, upper, size=200_000, rng=1)
    assert ((lower <= x) & (x <= upper)).all()
    assert stats.kstest(exact_cdf(x, lower, upper), "uniform").pvalue > 1e-3 / len(INTERVALS)


def test_unlike_neighbours_keep_their_own_distributions_and_are_independent(each_build):
    lower, upper = np.transpose([pair for pair in INTERVALS if pair[1] - pair[0] > 1e-6])
    mean, sd = np.linspace(-5, 5, len(lower)), np.geomspace(0.1, 10, len(lower))
    size = (40_000, len(lower))
    x = truncated_normal(mean, sd, mean + sd * lower, mean + sd * upper, size=size, rng=2)
    columns = zip(((x - mean) / sd).T, lower, upper, strict=True)
    uniforms = np.array([exact_cdf(*column) for column in columns])
    assert min(stats.kstest(u, "uniform").pvalue for u in uniforms) > 1e-3 / len(lower)
    assert np.abs(np.corrcoef(uniforms) - np.eye(len(lower))).max() < 4.7 / np.sqrt(size[0])


def xoshiro_uniforms(state, steps):
    """The stream in plain NumPy: xoshiro256++ in each of four lanes."""
    a, b, c, d = state.reshape(4, 4).copy()
    out = []
    for _ in range(steps):
        total = a + d
        out.append((((((total << 23) | (total >> 41)) + a) >> 12) + 0.5) / 2**52)
        carry = b << 17
        c ^= a
        d ^= b
        b ^= c
        a ^= d
        c ^= carry
        d = (d << 45) | (d >> 19)
    return np.ravel(out)


@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize("extreme", [None, 0, 2**64 - 1])
def test_inversion_matches_high_precision_arithmetic(each_build, two_sided, extreme):
    rng = np.random.default_rng(0)
    state = rng.integers(2**64, size=16, dtype=np.uint64)
    lower = np.linspace(-12, 7.99, 200 if extreme is None else 4)
    if extreme is not None:  # a state whose next uniforms are the least, or the greatest
        state[:4], state[12:] = 0, extreme
    upper = np.abs(lower) + rng.uniform(0.02, 3, len(lower)) if two_sided else lower + INF
    uniforms, x = xoshiro_uniforms(state, len(lower) // 4), np.empty(len(lower))
    _core.variates.fill_truncated_normal(state, np.zeros_like(x), np.ones_like(x), lower, upper, x)
    with mp.workdps(60):
        for draw, u, low, high in zip(x, uniforms, lower, upper, strict=True):
            above = mp.ncdf(-high) + mp.mpf(u) * (mp.ncdf(-low) - mp.ncdf(-high))
            assert abs(mp.ncdf(-draw) - above) / mp.npdf(draw) < 2e-14


finite = st.floats(-1e300, 1e300)
bound = st.floats(allow_nan=False)


@given(finite, st.floats(5e-324, 1e300), bound, bound)
def test_any_valid_arguments_give_finite_draws_in_bounds(each_build, mean, sd, one, other):
    assume(one != other)
    lower, upper = sorted([one, other])
    assume(lower < 1e305 and upper > -1e305)
    x = truncated_normal(mean, sd, lower, upper, size=9, rng=0)
    assert np.isfinite(x).all()
    assert ((lower <= x) & (x <= upper)).all()


@given(st.integers(1, 700))
def test_memory_layout_does_not_change_the_draws(size):
    mean = np.linspace(-2, 2, size)
    expected = truncated_normal(mean, np.ones(size), np.zeros(size), np.full(size, INF), rng=4)
    strided = np.repeat(mean[::-1], 2)[::-2]
    strided.flags.writeable = False
    np.testing.assert_array_equal(truncated_normal(strided, 1, 0, INF, rng=4), expected)
    np.testing.assert_array_equal(truncated_normal(list(mean), [1], False, INF, rng=4), expected)


def test_cores_do_not_change_the_draws():
    one, two = (truncated_normal(0, 1, 0, INF, size=400_001, rng=5, cores=n) for n in (1, 2))
    np.testing.assert_array_equal(one, two)
    assert len(np.unique(one)) == len(one)


def test_a_generator_is_advanced():
    rng = np.random.default_rng(0)
    assert truncated_normal(0, 1, 0, 1, rng=rng) != truncated_normal(0, 1, 0, 1, rng=rng)


def test_out_may_be_strided_or_be_an_argument():
    mean = np.arange(12.0).reshape(3, 4)
    expected = truncated_normal(mean, 1, 0, INF, rng=6)
    for out in (np.empty((3, 4)), np.empty((4, 3)).T, mean):
        assert truncated_normal(mean, 1, 0, INF, rng=6, out=out) is out
        np.testing.assert_array_equal(out, expected)


@pytest.mark.parametrize(("size", "shape"), [(None, (2, 3)), ((5, 2, 3), (5, 2, 3))])
def test_arguments_broadcast(size, shape):
    x = truncated_normal([[0], [100]], 0.01, [-INF, 1, 200], INF, size=size, rng=0)
    assert x.shape == shape
    np.testing.assert_allclose(x, np.broadcast_to([[0, 1, 200], [100, 100, 200]], shape), atol=0.1)
    assert truncated_normal(0, 1, 0, 1, size=0).shape == (0,)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mean": [0, np.nan]}, r"mean must be finite, but is nan at index \[1\]"),
        ({"mean": INF}, "mean must be finite"),
        ({"sd": np.r_[np.ones(999), 0]}, r"sd must be positive.* at index \[999\]"),
        ({"sd": INF}, "sd must be positive and finite"),
        ({"lower": 2}, "lower must be below upper"),
        ({"lower": 1}, "lower must be below upper"),
        ({"upper": np.nan}, "lower must be below upper"),
        ({"mean": [0, 1], "sd": [1, 1, 1]}, "do not broadcast"),
        ({"mean": [0, 1], "size": 3}, "does not broadcast"),
        ({"out": np.empty(3, np.float32)}, "float64"),
        ({"out": np.empty(3), "size": 4}, "out has shape"),
        ({"cores": 0}, "cores must be at least 1"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        truncated_normal(**{"mean": 0, "sd": 1, "lower": 0, "upper": 1} | arguments)

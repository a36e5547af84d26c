"""The compiled equilibrium and likelihood, against support/strategic_twin.py."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy.special import ndtr

from mktbayes import _core
from mktbayes.kernels import equilibrium
from mktbayes.strategic._estimation.likelihood import quadrature
from support import strategic_twin as twin

SQRT_TWO_PI = np.sqrt(2 * np.pi)


def alpha_at(share, players):
    """A `share` of -1 or 1 is an end of the range in which the equilibrium is unique."""
    return share * SQRT_TWO_PI / (max(players - 1, 1) if share > 0 else 1)


def hard_indices(players, alpha, count):
    """Near the game in which every probability is a half, where the Jacobian is near singular."""
    noise = np.random.default_rng(players).normal(size=(count, players))
    return -alpha * (players - 1) / 2 + noise * np.geomspace(0.05, 2, count)[:, None]


def assert_close(found, expected, tolerance):
    assert np.abs(found - expected).max() < tolerance * (1 + np.abs(expected).max())


def compiled(index, signs, alpha, gamma, nodes, pairwise):
    count, width = len(index), index.shape[1] + 2
    outs = np.empty(count), np.empty((count, width)), np.empty((count, width, width))
    places, weights = quadrature(nodes)
    _core.strategic.fill_likelihoods(
        index, signs, alpha, gamma, places, np.log(weights), pairwise, *outs
    )
    return outs


@pytest.mark.parametrize("share", [-0.99, 0.3, 0.99])
@pytest.mark.parametrize("players", [2, 3, 4, 5, 6])
def test_the_equilibrium_and_its_derivatives_match_the_twin(players, share, monkeypatch):
    alpha = alpha_at(share, players)
    index = hard_indices(players, alpha, 5)
    probabilities, first, second = twin.differences(
        lambda moves: ndtr(
            twin.utilities(index + moves[:, None, :-1], alpha + moves[:, None, -1:])
        ),
        np.zeros(players + 1),
        1e-4,
    )
    for portable in "01":
        monkeypatch.setenv("MKTBAYES_PORTABLE", portable)
        found = equilibrium(index, alpha, derivatives=2)
        assert_close(found[0], probabilities, 1e-11)
        assert_close(found[1], np.moveaxis(first, 0, -1), 1e-7)
        assert_close(found[2], np.moveaxis(second, (0, 1), (-2, -1)), 1e-5)


@pytest.mark.parametrize("share", [-0.99, 0.99])
@pytest.mark.parametrize(
    ("players", "pairwise"),
    [(1, True), (2, False), (3, False), (3, True), (4, True), (5, False), (6, False), (6, True)],
)
def test_the_likelihood_and_its_derivatives_match_the_twin(players, pairwise, share, monkeypatch):
    alpha = alpha_at(share, players)
    index = hard_indices(players, alpha, 2)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], index.shape)

    def function(moves):
        shared = alpha + moves[:, None, -2:-1], 0.7 + moves[:, None, -1:]
        return twin.log_likelihood(index + moves[:, None, :-2], signs, *shared, 3, pairwise)

    value, first, second = twin.differences(function, np.zeros(players + 2), 1e-4)
    for portable in "01":
        monkeypatch.setenv("MKTBAYES_PORTABLE", portable)
        found = compiled(index, signs, alpha, 0.7, 3, pairwise)
        assert_close(found[0], value, 1e-11)
        assert_close(found[1], first.T, 1e-7)
        assert_close(found[2], second.T, 1e-5)


def test_choices_far_in_the_tails_keep_their_precision():
    index = np.array([[-60.0, 45, 0.3], [200, -300, 9], [-38, -36, 37]])
    signs = np.array([[1.0, -1, 1], [-1, -1, -1], [1, 1, 1]])
    value, score, hessian = compiled(index, signs, -1.2, 0.8, 21, False)
    np.testing.assert_allclose(value, twin.log_likelihood(index, signs, -1.2, 0.8), rtol=1e-13)
    assert np.isfinite(score).all()
    assert hessian[1, 0, 0] == pytest.approx(-1, abs=1e-3)


@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2, max_side=9), elements=st.floats(-50, 50)),
    st.sampled_from([1e-3, 0.05, 1, 1e6]),
    st.floats(-1 + 1e-9, 1 - 1e-9),
)
def test_any_game_is_solved(noise, scale, share):
    alpha = alpha_at(share, noise.shape[1])
    index = noise * scale - alpha * (noise.shape[1] - 1) / 2
    probabilities = equilibrium(index, alpha)
    rivals = probabilities.sum(axis=1, keepdims=True) - probabilities
    np.testing.assert_allclose(probabilities, ndtr(index + alpha * rivals), rtol=1e-9, atol=1e-290)


def test_neither_cores_nor_other_markets_change_the_result():
    rng = np.random.default_rng(0)
    index, alpha = rng.normal(size=(30_000, 3)), rng.uniform(-2.5, 1.25, 30_000)
    probabilities = equilibrium(index, alpha)
    np.testing.assert_array_equal(equilibrium(index, alpha, cores=2), probabilities)
    np.testing.assert_array_equal(equilibrium(index[::-7], alpha[::-7]), probabilities[::-7])
    np.testing.assert_array_equal(equilibrium(index[5:6].tolist(), alpha[5]), probabilities[5:6])
    assert equilibrium(np.empty((0, 3)), 0).shape == (0, 3)


@pytest.mark.parametrize(
    ("index", "alpha", "message"),
    [
        ([0, 1], 0, "index has shape"),
        ([[0, np.nan]], 0, r"index must be finite, but is nan at index \[0, 1\]"),
        ([[0, 1]], np.nan, "alpha must be finite"),
        ([[0, 1]], [0, 1], "alpha has shape"),
        ([[0, 1, 2]], 1.26, "between -2.5066 and 1.2533"),
        ([[0, 1]], -2.51, "is unique, but is -2.51"),
    ],
)
def test_bad_arguments_are_refused(index, alpha, message):
    with pytest.raises(ValueError, match=message):
        equilibrium(index, alpha)

"""The HAC sum, against dense sums over all pairs of rows and against fixest."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist

from mktbayes.kernels import spatial_hac

POWERS = {"askey": 2, "bartlett": 1, "uniform": 0}


def dense(scores, distance, cutoff, kernel, time, lags):
    in_space = np.where(
        distance <= cutoff, (1 - (distance / cutoff).clip(max=1)) ** POWERS[kernel], 0
    )
    in_time = (1 - np.abs(time[:, None] - time) / (lags + 1)).clip(0)
    return scores.T @ (in_space * in_time) @ scores


def great_circle(degrees):
    lat, lon = np.radians(degrees).T
    hav = np.sin((lat[:, None] - lat) / 2) ** 2
    hav += np.cos(lat[:, None]) * np.cos(lat) * np.sin((lon[:, None] - lon) / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt(hav.clip(max=1)))


def ragged(seed, rows=300, sites=40, periods=30, columns=3):
    """Shuffled, with repeats, holes of every length, and periods that nobody has."""
    rng = np.random.default_rng(seed)
    time = rng.choice(rng.integers(-5, 2 * periods, periods), rows)
    return rng, rng.normal(size=(rows, columns)), rng.integers(sites, size=rows), time


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-11 * np.abs(expected).max(), rtol=0)


@given(
    st.integers(0, 99),
    st.sampled_from([1, 7, 300]),
    st.sampled_from([1, 10, 200]),
    st.integers(1, 9),
    st.integers(1, 4),
    st.sampled_from(list(POWERS)),
    st.sampled_from([0.5, 5, 30, 1e9]),
    st.sampled_from([0, 1, 4, 500]),
)
def test_it_matches_a_dense_sum_in_space_and_time(
    seed, sites, periods, columns, dims, kernel, cutoff, lags
):
    rng, scores, site, time = ragged(seed, 300, sites, periods, columns)
    coords = rng.integers(-12, 12, (sites, dims))[site]  # whole, so that many are at the cutoff
    found = spatial_hac(scores, coords=coords, cutoff=cutoff, kernel=kernel, time=time, lags=lags)
    assert_same(found, dense(scores, cdist(coords, coords), cutoff, kernel, time, lags))


@pytest.mark.parametrize("cutoff", [300, 4000, 15_000, 30_000])
def test_it_matches_on_the_sphere_past_the_date_line_and_the_poles(cutoff, each_build):
    rng, scores, site, time = ragged(1, sites=150)
    places = np.column_stack([rng.uniform(-90, 90, 150), rng.uniform(-180, 360, 150)])
    places[:4] = [90, 0], [90, 77], [0, 179.9], [0, -179.9]
    found = spatial_hac(
        scores, coords=places[site], cutoff=cutoff, metric="haversine", time=time, lags=3
    )
    assert_same(found, dense(scores, great_circle(places[site]), cutoff, "askey", time, 3))


def test_the_simpler_forms_match_dense_sums(each_build):
    _, scores, site, time = ragged(2)
    apart, none = 1.0 * (site[:, None] != site), np.zeros(300)
    within = dense(scores, apart, 0.5, "uniform", time, 5)
    for labels in (site, site / 2, site.astype(str), pd.Series(site).map("é{}".format)):
        assert_same(spatial_hac(scores, site=labels, time=time, lags=5), within)
    assert_same(spatial_hac(scores, site=site), dense(scores, apart, 0.5, "uniform", none, 0))
    assert_same(
        spatial_hac(scores, time=time, lags=5), dense(scores, 0 * apart, 1, "askey", time, 5)
    )
    assert_same(spatial_hac(scores), scores.T @ scores)
    assert_same(spatial_hac(scores, coords=site, cutoff=0), spatial_hac(scores, site=site))
    assert spatial_hac([1, 2, 3], time=[0, 1, 3], lags=1) == [[16]]


def test_a_users_own_distances_keep_their_stored_zeros():
    rng, scores, site, time = ragged(3)
    distances = np.triu(rng.choice([0, 3, 9, 20, np.inf], (40, 40)), 1)
    distances = distances + distances.T
    stored = np.nonzero(np.isfinite(distances))
    expected = dense(scores, distances[np.ix_(site, site)], 10, "bartlett", time, 2)
    options = {"site": site, "cutoff": 10, "kernel": "bartlett", "time": time, "lags": 2}
    for matrix in (distances, sparse.csr_array((distances[stored], stored))):
        assert_same(spatial_hac(scores, distances=matrix, **options), expected)


def test_cores_do_not_change_the_result_and_askey_is_positive_definite():
    rng, scores, site, time = ragged(4, 5000, 2000, columns=40)
    options = {"coords": rng.normal(size=(2000, 2))[site], "cutoff": 1.5, "time": time, "lags": 9}
    found = spatial_hac(np.asfortranarray(scores), cores=1, **options)
    np.testing.assert_array_equal(spatial_hac(scores, cores=3, **options), found)
    assert np.linalg.eigvalsh(found).min() > 0


def test_memory_is_linear_in_rows_even_if_every_row_has_its_own_place_and_period():
    peaks = []
    for rows in (5000, 50_000):
        places = np.random.default_rng(0).random((rows, 2))
        tracemalloc.start()
        spatial_hac(places, coords=places, cutoff=0.02, time=np.arange(rows), lags=3, cores=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 11 * peaks[0]


def test_conleys_errors_match_fixest(public_data):
    oracle = json.loads((public_data / "oracles.json").read_text())["published"]["conley_quakes"]
    data = pd.read_csv(public_data / "quakes.csv")
    x = np.column_stack([np.ones(len(data)), data.mag])
    bread = np.linalg.inv(x.T @ x)
    scores = x * (data.depth.to_numpy() - x @ bread @ (x.T @ data.depth))[:, None]
    # fixest takes the earth's radius for 6376 km, and scales by n / (n - k).
    cutoff, coords = 200 * 6371 / 6376, data.filter(regex="^(lat|lon)")
    middle = spatial_hac(scores, coords=coords, cutoff=cutoff, kernel="uniform", metric="haversine")
    errors = np.sqrt(np.diag(bread @ middle @ bread) * 1000 / 998)
    np.testing.assert_allclose(errors, oracle["spherical_200km"]["se"], rtol=0, atol=5e-5)


LINE = np.array([[0.0, 1, 2], [1, 0, 1], [2, 1, 0]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scores": [[1], [np.nan], [1]]}, r"scores must be finite, but is nan at index \[1, 0\]"),
        ({"scores": [1e200, 1, 1]}, "overflow"),
        ({"scores": np.ones((0, 2))}, "scores has shape"),
        ({"coords": [0, 1, np.nan], "cutoff": 1}, "coords must be finite"),
        ({"coords": [0, 1], "cutoff": 1}, "coords has shape"),
        ({"coords": [0, 1, 2]}, "cutoff goes with coords"),
        ({"cutoff": 1}, "cutoff goes with coords"),
        ({"coords": [0, 1, 2], "cutoff": -1}, "zero or more"),
        ({"coords": [0, 1, 2], "cutoff": 1, "site": [0, 1, 2]}, "not both"),
        (
            {"coords": [[0, 0], [91, 0], [0, 0]], "cutoff": 1, "metric": "haversine"},
            "91.0 at index 1",
        ),
        ({"kernel": "parzen"}, "kernel must be"),
        ({"lags": 1}, "lags needs time"),
        ({"time": [0, 0.5, 1]}, "time must hold whole numbers"),
        ({"time": np.arange(3).astype("datetime64[D]")}, "real numbers"),
        ({"site": ["a", None, "b"]}, "site is missing at index 1"),
        ({"site": [0, 1]}, "site has shape"),
        ({"distances": np.triu(LINE), "cutoff": 1}, "symmetric"),
        ({"distances": -LINE, "cutoff": 1}, "negative"),
        ({"distances": LINE + 1, "cutoff": 1}, "diagonal"),
        ({"distances": LINE, "cutoff": 1, "site": [1, 2, 3]}, "from 0 to 2"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        spatial_hac(**{"scores": np.ones((3, 2))} | options)

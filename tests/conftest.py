from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import mktbayes as mb

FAMILIES = ("tobit", "changepoint", "error_correction", "strategic", "supply")

matplotlib.use("Agg")
settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=40,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("quick")


def pytest_itemcollected(item):
    """The families' tests on the portable build are left to `make validate`."""
    portable = getattr(item, "callspec", None) and item.callspec.params.get("each_build")
    if portable == "portable" and item.path.parent.name in FAMILIES:
        item.add_marker(pytest.mark.long)


@pytest.fixture(params=["native", "portable", pytest.param("no AVX-512", marks=pytest.mark.long)])
def each_build(request, monkeypatch):
    """Runs a test on the build that this processor gets, and on the others that it can run."""
    if request.param == "portable":
        monkeypatch.setenv("MKTBAYES_PORTABLE", "1")
    elif request.param == "no AVX-512":
        monkeypatch.setenv("MKTBAYES_NO_AVX512", "1")


@pytest.fixture(scope="session")
def public_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the folder of public data sets is not beside this checkout")
    return folder


@pytest.fixture
def panel():
    return mb.tobit.simulate(seed=3, households=14, stores=3, weeks=12)[0]


@pytest.fixture
def firms():
    return mb.changepoint.simulate(seed=3)[0]


@pytest.fixture
def scanner():
    return mb.error_correction.simulate(seed=3, categories=5, brands=3, weeks=60)[0]

"""Using the package inside other programs: Cython headers, imports, pickles and array inputs."""

import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import mktbayes as mb
from support.fitting import strategic

PAGE = Path(__file__).parents[1] / "docs" / "embedding.md"


def run(folder, *arguments):
    done = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.skipif(not PAGE.exists(), reason="builds the manual's own example")
def test_the_manuals_outside_package_builds_and_draws_without_the_gil(tmp_path):
    for name, code in re.findall(r"```\w+\n# (\w+\.pyx?)\n(.*?)```", PAGE.read_text("utf-8"), re.S):
        (tmp_path / name).write_text(code)
    run(tmp_path, "setup.py", "build_ext", "--inplace")
    code = (
        "import sys, latent; print(*(latent.mean_above_zero(-1, 10**6, 1, k) for k in (0, 0, 1)));"
        "assert 'mktbayes' not in sys.modules"
    )
    first, again, other = map(float, run(tmp_path, "-c", code).stdout.split())
    exact = stats.truncnorm(1, np.inf, loc=-1)
    assert first == again != other
    np.testing.assert_allclose([first, other], exact.mean(), atol=4 * exact.std() / 1000)


def test_importing_prints_nothing_and_changes_no_global_state(tmp_path):
    code = """
import logging, os, random, signal, sys, threading, warnings
import formulaic, numpy as np, pandas as pd, scipy.linalg, scipy.optimize, scipy.stats, xarray as xr
from threadpoolctl import threadpool_info

def state():
    return repr([
        warnings.filters, np.geterr(), np.get_printoptions(), np.random.get_state(),
        random.getstate(), dict(os.environ), logging.root.handlers, threading.active_count(),
        [signal.getsignal(s) for s in (signal.SIGINT, signal.SIGTERM)], dict(xr.get_options()),
        sys.path, np.float64(5e-324) * 1.0, [pool["num_threads"] for pool in threadpool_info()[:1]],
    ])

before = state()
from mktbayes import *
assert state() == before
assert not {"matplotlib", "dask", "arviz"} & set(sys.modules)
"""
    done = run(tmp_path, "-W", "default", "-c", code)
    assert done.stdout + done.stderr == ""


def test_types_stubs_and_headers_are_installed():
    include = Path(mb.get_include())
    assert (Path(mb.__file__).parent / "py.typed").exists()
    for name in ["mktbayes_random.pxd", "mktbayes_random.h", "models/tobit/sweep.pyi"]:
        assert (include / name).exists()


def test_results_that_are_not_sampled_pickle():
    model = strategic()
    fit = model.fit(mb.strategic.simulate(seed=1)[0], starts=1)
    prices = mb.tobit.simulate_price_war(seed=1, households=1)[1]
    reactions = mb.tobit.reaction_functions(
        prices, price="price", alternative="store", time="week", split="2024-12-30"
    )
    copies = pickle.loads(pickle.dumps([model, fit, reactions]))
    assert copies[0] == model
    assert copies[1].predict().equals(fit.predict())
    assert copies[2].table.equals(reactions.table)


# Each takes one array of whole numbers, which every form below holds exactly.
KERNELS = {
    "truncated_normal": lambda x: mb.kernels.truncated_normal(x, np.ones((3, 2)), 0, 9, rng=1),
    "equilibrium": lambda x: mb.kernels.equilibrium(x, [-1, 0, 1]),
    "spatial_hac": lambda x: mb.kernels.spatial_hac(x, coords=x, cutoff=5, time=[1, 2, 3], lags=1),
    "changepoint_probabilities": lambda x: mb.kernels.changepoint_probabilities(
        [1, 0, 2], [1, 1, 2], [0, 1, 2], mean=[0] * 5, cov=np.eye(5), error_sd=1, terms=x
    ),
}
VALUES = np.array([[1.0, 2], [0, 1], [3, 1]])


@pytest.mark.parametrize("name", KERNELS)
def test_kernels_take_arrays_in_any_form(name):
    frozen = VALUES.copy()
    frozen.flags.writeable = False
    strided = np.repeat(VALUES[::-1], 3, axis=1)[::-1, ::3]
    unaligned = np.frombuffer(b"x" + VALUES.tobytes(), offset=1).reshape(3, 2)
    typed = [VALUES.astype(kind) for kind in ("int8", "uint64", "float32", ">f8")]
    for form in [VALUES.tolist(), frozen, strided, unaligned, np.asfortranarray(VALUES), *typed]:
        np.testing.assert_array_equal(KERNELS[name](form), KERNELS[name](VALUES))


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize(
    "bad",
    [
        VALUES[:2],
        VALUES[:0],
        np.ones((3, 2, 4)),
        VALUES * [1, np.nan],
        VALUES + np.inf,
        VALUES.astype(str),
        VALUES * 1j,
        np.ma.masked_equal(VALUES, 3),
        None,
    ],
)
def test_kernels_refuse_wrong_shapes_and_bad_numbers(name, bad):
    with pytest.raises((ValueError, TypeError)):
        KERNELS[name](bad)

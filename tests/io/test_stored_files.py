"""The stored files of each format version. They are never made again."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mktbayes as mb
from mktbayes.panel import fingerprint
from support.fitting import quick
from support.samplers import IN_VERSION_1, SAMPLERS, STORED, STORED_RUN, derived

CASES = [(name, 1) for name in IN_VERSION_1] + [(name, 2) for name in SAMPLERS]


@pytest.mark.filterwarnings("error::mktbayes.StorageWarning")
@pytest.mark.parametrize(("name", "version"), CASES)
def test_a_stored_fit_loads_and_its_checkpoint_resumes(name, version, tmp_path):
    folder = STORED / f"version-{version}" / name
    fit = mb.load(folder / "fit.nc")
    np.testing.assert_allclose(derived(fit, fit._data)[::7], np.load(folder / "derived.npy"), 1e-6)

    options = STORED_RUN | {"checkpoint": shutil.copytree(folder / "checkpoint", tmp_path / "run")}
    reopened = quick(fit.model, fit._data, **options)
    xr.testing.assert_allclose(reopened.units, fit.units)
    xr.testing.assert_allclose(reopened.unit_sds, fit.unit_sds)
    longer = quick(fit.model, fit._data, **options | {"draws": 12})
    xr.testing.assert_allclose(longer.posterior.isel(draw=slice(8)), fit.posterior)
    assert longer.posterior.sizes["draw"] == 12


def test_a_long_table_keeps_the_fingerprint_that_its_checkpoints_store():
    rows = np.arange(20_001)
    assert fingerprint(pd.DataFrame({"x": rows / 8, "k": rows % 7}), []) == {
        "rows": 20_001,
        "columns": {"k": "7f89b7e80df10d75", "x": "706b2047295c261e"},
        "whole": "4811f8fd072fc1fa",
    }

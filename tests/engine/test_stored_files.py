"""Files that earlier releases wrote. They are never made again."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import mktbayes as mb
from support.fitting import quick
from support.samplers import SAMPLERS, STORED_RUN, derived

STORED = Path(__file__).parents[1] / "stored"


@pytest.mark.filterwarnings("error::mktbayes.StorageWarning")
@pytest.mark.parametrize("version", [1])
@pytest.mark.parametrize("name", SAMPLERS)
def test_a_stored_fit_opens_whole_and_its_checkpoint_goes_on(name, version, tmp_path):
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

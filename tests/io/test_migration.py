"""Version 1 fits and checkpoints keep their model, though its defaults have changed."""

import json
import shutil
import warnings
from contextlib import contextmanager
from dataclasses import fields, replace
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import mktbayes as mb
from mktbayes._io.description import describe
from mktbayes._io.load import CLASSES
from mktbayes._io.migration import ADDED_IN_VERSION_2, migrate, with_earlier_defaults
from support.fitting import changepoint, quick
from support.samplers import IN_VERSION_1, STORED, STORED_RUN, assert_same_fit, case, derived

pytestmark = pytest.mark.filterwarnings(
    "error::mktbayes.StorageWarning", "ignore::mktbayes.ConvergenceWarning"
)

VERSION_1 = STORED / "version-1"
AS_BEFORE = changepoint("y ~ year")  # the call that made the stored files
PAPER = changepoint("y ~ year", levels="random", errors="iid")
CHANGED, RESTORED = "The default has changed", "run.txt was missing or corrupted"


@cache
def stored_fit():
    return mb.load(VERSION_1 / "changepoint/fit.nc")


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(VERSION_1 / "changepoint/checkpoint", tmp_path / "run")


def run(model, folder, data=None, **options):
    data = stored_fit()._data if data is None else data
    return quick(model, data, checkpoint=folder, cores=1, **STORED_RUN | options)


@contextmanager
def storage_warnings(*phrases):
    """Expects exactly one `StorageWarning` with each phrase, in order."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    found = [warning for warning in caught if warning.category is mb.StorageWarning]
    assert len(found) == len(phrases), [str(warning.message) for warning in found]
    for warning, phrase in zip(found, phrases, strict=True):
        assert phrase in str(warning.message)


def header(path):
    return json.loads(path.read_bytes().partition(b"\n")[0])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.*")}


@pytest.mark.parametrize("name", IN_VERSION_1)
def test_the_migration_supplies_every_field_that_version_1_lacks(name):
    model = header(VERSION_1 / name / "checkpoint/run.txt")["run"]["model"]
    assert migrate(model, 1) == describe(mb.load(VERSION_1 / name / "fit.nc").model)
    assert migrate(model, 2) == model


def test_the_migration_names_only_fields_that_exist():
    for name, added in ADDED_IN_VERSION_2.items():
        assert added.keys() <= {entry.name for entry in fields(CLASSES[name])}


def test_the_migration_reaches_a_models_priors(monkeypatch):
    monkeypatch.setitem(ADDED_IN_VERSION_2, "changepoint.Priors", {"coef_sd": 2.0})
    earlier = replace(PAPER, priors=mb.changepoint.Priors(coef_sd=2.0))
    assert with_earlier_defaults(PAPER, 1) == (earlier, [("priors.coef_sd", 2.0, 5.0)])
    description = describe(PAPER)
    del description["priors"]["coef_sd"]
    assert migrate(description, 1) == describe(earlier)


@pytest.mark.filterwarnings("error")
def test_a_fit_loads_whole_as_the_papers_model_and_can_be_saved_again(tmp_path):
    path = shutil.copy(VERSION_1 / "changepoint/fit.nc", tmp_path)
    fit = mb.load(path)
    assert fit.model == PAPER
    with xr.open_datatree(path) as tree:
        xr.testing.assert_equal(tree["posterior"].to_dataset(), fit.posterior)
        xr.testing.assert_equal(tree["units"].to_dataset(), fit.units)
    fit.save(path)
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 2
    again = mb.load(path)
    assert_same_fit(again, fit)
    np.testing.assert_array_equal(derived(again, fit._data), derived(fit, fit._data))


def test_a_fit_merges_with_a_new_one_of_its_model_and_no_other():
    old, new = stored_fit(), run(PAPER, None, chains=[1])
    merged = mb.merge([new, VERSION_1 / "changepoint/fit.nc"])
    assert merged.model == PAPER
    for number, part in enumerate([old, new]):
        xr.testing.assert_equal(merged.posterior.sel(chain=[number]), part.posterior)
        xr.testing.assert_equal(merged.units.sel(chain=[number]), part.units)
    with pytest.raises(ValueError, match="levels is 'correlated', not 'random'"):
        mb.merge([old, run(AS_BEFORE, None, chains=[1])])


def test_the_same_call_keeps_the_stored_model_at_every_resumption(folder, tmp_path):
    stated = run(PAPER, shutil.copytree(folder, tmp_path / "stated"), draws=20)
    for draws in (8, 12, 16, 20):
        with storage_warnings(CHANGED):
            fit = run(AS_BEFORE, folder, draws=draws, seed=None)
        assert fit.model == PAPER
        xr.testing.assert_allclose(fit.posterior.isel(draw=slice(8)), stored_fit().posterior)
    assert {header(path)["format_version"] for path in folder.glob("*/state-*")} == {2}
    assert_same_fit(fit, stated)
    assert_same_fit(run(PAPER, folder, draws=20), stated)
    assert (AS_BEFORE.levels, AS_BEFORE.errors) == ("correlated", "robust")


def test_the_warning_gives_both_ways_on_at_the_callers_line(folder):
    with pytest.warns(mb.StorageWarning) as caught:
        AS_BEFORE.fit(stored_fit()._data, checkpoint=folder, progress=False, **STORED_RUN)
    (warning,) = [warning for warning in caught if warning.category is mb.StorageWarning]
    assert warning.filename == __file__
    for phrase in (str(folder), 'levels="random", errors="iid"', "checkpoint= a new folder"):
        assert phrase in str(warning.message)


def test_only_the_stored_model_is_bound_to_the_data(folder, monkeypatch):
    bound, prepare = [], mb.ChangepointSEM._prepare

    def noting(model, table):
        bound.append(model)
        return prepare(model, table)

    data = stored_fit()._data
    monkeypatch.setattr(mb.ChangepointSEM, "_prepare", noting)
    with storage_warnings(CHANGED):
        run(AS_BEFORE, folder, data)
    assert bound == [PAPER]


def test_a_users_subclass_keeps_its_class(folder):
    class Study(mb.ChangepointSEM):
        def __init__(self):
            super().__init__(**vars(AS_BEFORE))

    with storage_warnings(CHANGED):
        model = run(Study(), folder).model
    assert type(model) is Study
    assert describe(model) == describe(PAPER)


def test_the_jobs_of_an_array_all_keep_the_stored_model(folder, tmp_path):
    paths = []
    for number in (2, 0, 1):
        paths.append(tmp_path / f"{number}.nc")
        with storage_warnings(CHANGED):
            run(AS_BEFORE, folder, chains=[number], draws=12).save(paths[-1])
    with storage_warnings(CHANGED):
        together = run(AS_BEFORE, folder, chains=3, draws=12)
    assert_same_fit(mb.merge(paths), together)
    fresh = run(PAPER, None, chains=[1, 2], draws=12)
    xr.testing.assert_equal(together.posterior.sel(chain=[1, 2]), fresh.posterior)


def truncate(path):
    path.write_bytes(path.read_bytes()[:-9])


@pytest.mark.parametrize("damage", [truncate, Path.unlink])
@pytest.mark.parametrize("state_version", [1, 2])
def test_a_damaged_identity_is_restored_as_begun_at_version_1(folder, damage, state_version):
    if state_version == 2:
        for draws in (9, 10):
            run(PAPER, folder, draws=draws)
    assert {header(path)["format_version"] for path in folder.glob("*/state-*")} == {state_version}
    damage(folder / "run.txt")
    with storage_warnings(RESTORED, CHANGED):
        fit = run(AS_BEFORE, folder, draws=12, seed=None)
    assert (fit.model, fit.seed) == (PAPER, 1)
    with storage_warnings(CHANGED):
        assert_same_fit(run(AS_BEFORE, folder, draws=12), fit)


def test_a_damaged_version_2_state_falls_back_to_the_version_1_state(folder):
    unbroken = run(PAPER, folder, draws=12, checkpoint_every=1000)
    max(folder.glob("chain-0/state-*")).write_bytes(b"")
    with storage_warnings(CHANGED, "at sweep 58"):
        assert_same_fit(run(AS_BEFORE, folder, draws=12), unbroken)


def test_a_chain_of_the_same_run_may_come_from_a_version_2_folder(folder, tmp_path):
    new = run(PAPER, tmp_path / "new", chains=[1])
    (tmp_path / "new/chain-1").rename(folder / "chain-1")
    assert_same_fit(run(PAPER, folder, chains=[1]), new)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ({"group": "region"}, {}, "group is None, not 'region'"),
        ({"levels": "random", "errors": "iid", "group": "region"}, {}, "There, the model's group"),
        ({"levels": "random"}, {}, r"There, the model's errors is 'iid', not 'robust'\."),
        ({"errors": "iid"}, {}, r"There, the model's levels is 'random', not 'correlated'\."),
        ({"changepoints": 2}, {}, r"There, the model's changepoints is 1, not 2\."),
        ({}, {"seed": 2}, r"There, seed is 1, not 2\."),
    ],
)
def test_a_call_that_differs_otherwise_is_refused_without_the_warning(
    folder, arguments, options, message
):
    data, before = stored_fit()._data, contents(folder)
    with pytest.raises(mb.StorageError, match=message):
        run(replace(AS_BEFORE, **arguments), folder, data.assign(region=data.firm // 2), **options)
    assert contents(folder) == before


def test_a_version_2_checkpoint_of_the_papers_model_is_refused_for_the_defaults(tmp_path):
    run(PAPER, tmp_path)
    with pytest.raises(mb.StorageError, match=r"levels is 'random', not 'correlated'; .*'iid'"):
        run(AS_BEFORE, tmp_path)


def test_a_new_folder_gives_the_new_model(tmp_path):
    for _ in range(2):
        assert run(AS_BEFORE, tmp_path / "new").model == AS_BEFORE
    stored = header(tmp_path / "new/run.txt")
    assert (stored["format_version"], stored["run"]["first_version"]) == (2, 2)


def test_a_later_version_is_refused_and_left_alone(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("mktbayes.sampling._checkpoint.checksummed.FORMAT_VERSION", 3)
        run(PAPER, tmp_path)
    before = contents(tmp_path)
    with pytest.raises(mb.StorageError, match=r"version 3, and this release reads up to 2"):
        run(PAPER, tmp_path)
    assert contents(tmp_path) == before


def test_a_file_in_the_folders_place_is_refused_by_name(tmp_path):
    (tmp_path / "run").touch()
    with pytest.raises(mb.StorageError, match=r"Could not write .*run"):
        quick(*case("changepoint"), checkpoint=tmp_path / "run")

"""The package as a whole: lazy imports, the demo, the choice of build and the CPU quota."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import mktbayes as mb
from mktbayes import _core
from mktbayes._utils.cgroups import cgroup_quota


def test_kernels_load_without_pandas_or_xarray_and_print_nothing():
    code = (
        "import sys, mktbayes as mb; mb.kernels.truncated_normal(0, 1, 0, 1);"
        "mb.kernels.changepoint_probabilities([1], [1], [0], mean=[0] * 4, error_sd=1,"
        "cov=[[i == j for i in range(4)] for j in range(4)]);"
        "mb.kernels.equilibrium([[0, 1]], -1); mb.kernels.spatial_hac([1], coords=[0], cutoff=1);"
        "assert not {'pandas', 'xarray'} & set(sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    assert result.stdout + result.stderr == b""


@pytest.mark.long
def test_the_demo_fits_every_family():
    done = subprocess.run([sys.executable, "-m", "mktbayes.demo"], capture_output=True, check=True)
    counts = re.findall(rb"(\d+) of (\d+) 95% intervals hold the truth", done.stdout)
    assert len(counts) == 5
    assert b"Expected weekly profit rises" in done.stdout.splitlines()[-1]
    assert all(int(covered) > int(total) / 2 for covered, total in counts)


def test_every_public_name_resolves():
    assert all(getattr(mb, name) is not None for name in mb.__all__)
    assert not hasattr(mb, "no_such_name")


def test_the_build_follows_the_processor_unless_forced(monkeypatch):
    monkeypatch.delenv("MKTBAYES_PORTABLE", raising=False)
    assert _core.tobit.__name__.endswith("_avx2") == _core.cpu.has_avx2()
    monkeypatch.delenv("MKTBAYES_NO_AVX512", raising=False)
    assert _core.strategic.__name__.endswith("_avx512") == _core.cpu.has_avx512()
    monkeypatch.setenv("MKTBAYES_NO_AVX512", "1")
    assert _core.strategic.__name__.endswith("_avx2") == _core.cpu.has_avx2()
    monkeypatch.setenv("MKTBAYES_PORTABLE", "1")
    assert _core.tobit.__name__ == "mktbayes._core.models.tobit.sweep"
    assert "avx2" not in Path(_core.tobit.__file__).name


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 2.5),
        ("0::/", {"cpu.max": "max 100000"}, float("inf")),
        ("3:cpu:/a", {"cpu/a/cpu.cfs_quota_us": "300", "cpu/a/cpu.cfs_period_us": "100"}, 3),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, float("inf")),
        (
            "4:cpu,cpuacct:/a\n3:memory:/b\n0::/b",
            {
                f"cpu,cpuacct/{g}/cpu.cfs_{k}_us": n
                for g, quota in [("a", "300"), ("b", "100")]
                for k, n in [("quota", quota), ("period", "100")]
            },
            3,
        ),
        (
            "3:memory:/b",
            {"cpu/b/cpu.cfs_quota_us": "100", "cpu/b/cpu.cfs_period_us": "100"},
            float("inf"),
        ),
    ],
)
def test_the_cgroup_quota_is_read(tmp_path, groups, files, expected):
    tree = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{k}": v for k, v in files.items()}
    for name, text in tree.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cgroup_quota(tmp_path) == expected

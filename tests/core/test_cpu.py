"""A core that overlooks AVX2 is only slower, so no other test would tell."""

import platform
import sys
from pathlib import Path

import pytest

from mktbayes import _core


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's list of features")
def test_the_core_finds_the_features_that_the_system_lists():
    listed = set(Path("/proc/cpuinfo").read_text().split())
    avx2 = {"avx2", "fma"} <= listed and platform.machine() == "x86_64"
    assert _core.cpu.has_avx2() == avx2
    assert _core.cpu.has_avx512() == (avx2 and {"avx512f", "avx512dq", "avx512vl"} <= listed)

"""How many cores this process may use."""

import math
import os
from pathlib import Path

from mktbayes._arguments import whole_number


def resolve_cores(cores: int | None) -> int:
    """The whole thread budget: `cores`, or what the affinity mask and the cgroup quota allow."""
    if cores is not None:
        return whole_number("cores", cores, least=1)
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, int(min(allowed or 1, cgroup_quota())))


def cgroup_quota(root: Path = Path("/")) -> float:
    """The tightest CPU quota, in cores, on this process's control groups and their parents."""
    quota = math.inf
    mount = root / "sys/fs/cgroup"
    for line in _read(root / "proc/self/cgroup").splitlines() or ["0::/"]:
        group = Path(line.split(":", 2)[-1].lstrip("/"))
        for folder in (group, *group.parents):
            old = [_read(mount / "cpu" / folder / f"cpu.cfs_{n}_us") for n in ("quota", "period")]
            for words in (_read(mount / folder / "cpu.max").split(), old):
                if len(words) == 2 and all(word.isdigit() for word in words):
                    quota = min(quota, int(words[0]) / int(words[1]))
    return quota


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""

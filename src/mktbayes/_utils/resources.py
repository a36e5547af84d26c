"""How many cores, and how much memory, this process may use."""

import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from mktbayes._utils.arguments import whole_number


def resolve_cores(cores: int | None) -> int:
    """The whole thread budget: `cores`, or what the affinity mask and the cgroup quota allow."""
    if cores is not None:
        return whole_number("cores", cores, least=1)
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, int(min(allowed or 1, cgroup_quota())))


def cgroup_quota(root: Path = Path("/")) -> float:
    """The tightest CPU quota, in cores, on this process's control groups and their parents."""
    quota, mount = math.inf, root / "sys/fs/cgroup"
    for folder in _cgroups(root):
        version_1 = [_read(mount / "cpu" / folder / f"cpu.cfs_{n}_us") for n in ("quota", "period")]
        for words in (_read(mount / folder / "cpu.max").split(), version_1):
            if len(words) == 2 and all(word.isdigit() for word in words):
                quota = min(quota, int(words[0]) / int(words[1]))
    return quota


def memory_limit(root: Path = Path("/")) -> float:
    """The machine's memory in bytes, or less if a control group or `ulimit -v` limits it."""
    limits, mount = [math.inf], root / "sys/fs/cgroup"
    for folder in _cgroups(root):
        paths = mount / folder / "memory.max", mount / "memory" / folder / "memory.limit_in_bytes"
        limits += [int(text) for text in map(_read, paths) if text.isdigit()]
    # Windows needs no check: it commits memory on allocation, so too large a run fails at once.
    if sys.platform != "win32":
        import resource

        limits += [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
        limits += [resource.getrlimit(resource.RLIMIT_AS)[0]]
    return min(limit for limit in limits if limit > 0)


def _cgroups(root: Path) -> Iterator[Path]:
    """This process's control groups and their parents, as relative paths."""
    for line in _read(root / "proc/self/cgroup").splitlines() or ["0::/"]:
        group = Path(line.split(":", 2)[-1].lstrip("/"))
        yield from (group, *group.parents)


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""

"""Threads for compiled calls that release the GIL."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Part = TypeVar("Part")
Result = TypeVar("Result")


def map_threads(work: Callable[[Part], Result], parts: Sequence[Part], cores: int) -> list[Result]:
    """In order. No thread outlives the call, so a forked child inherits none."""
    if min(cores, len(parts)) < 2:
        return [work(part) for part in parts]
    with ThreadPoolExecutor(cores, "mktbayes") as pool:
        return list(pool.map(work, parts))


def slices(count: int, size: int) -> list[slice]:
    size = max(size, 1)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]

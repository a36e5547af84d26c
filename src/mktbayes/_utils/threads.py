"""Threads for compiled calls that release the GIL."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Part = TypeVar("Part")
Result = TypeVar("Result")


def map_threads(work: Callable[[Part], Result], parts: Sequence[Part], cores: int) -> list[Result]:
    """Apply `work` to each part on up to `cores` threads, and return the results in order.

    No thread outlives the call, so a forked child inherits none.
    """
    if min(cores, len(parts)) < 2:
        return [work(part) for part in parts]
    with ThreadPoolExecutor(cores, "mktbayes") as pool:
        return list(pool.map(work, parts))


def slices(count: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` (at least one) that cover `range(count)`."""
    size = max(size, 1)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]

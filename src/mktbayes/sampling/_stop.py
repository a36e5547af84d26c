"""When to stop before `draws`."""

from collections.abc import Iterator
from dataclasses import dataclass

from mktbayes._utils.arguments import check_between

FIRST_LOOK = 200  # draws a chain


@dataclass(frozen=True, kw_only=True)
class Stop:
    """Rules for `fit(stop=...)`. `draws` is then the most that a chain keeps.

    Parameters
    ----------
    ess, r_hat
        Stop once every population parameter has this many bulk effective draws, over all chains,
        and an R-hat of at most this. They are checked at fixed numbers of draws, from 200 and half
        as many again each time, so a seed still fixes the result.
    seconds
        Stop, and save any checkpoint, this long after `fit` was called. The fit is then marked as
        interrupted. If it has no draws yet, `fit` raises `TimeoutError`.
    """

    ess: float | None = None
    r_hat: float | None = None
    seconds: float | None = None

    def __post_init__(self) -> None:
        for name, low in [("ess", 0), ("r_hat", 1), ("seconds", 0)]:
            if getattr(self, name) is not None:
                check_between(name, getattr(self, name), low)


def looks(done: int, most: int) -> Iterator[int]:
    """The numbers of draws at which to check, from `done` on and short of `most`."""
    draws = FIRST_LOOK
    while draws < most:
        if draws >= done:
            yield draws
        draws += draws // 2

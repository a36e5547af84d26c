"""Rules for stopping before `draws` is reached."""

from collections.abc import Iterator
from dataclasses import dataclass

from mktbayes._utils.arguments import check_between

FIRST_CHECK = 200  # draws per chain


@dataclass(frozen=True, kw_only=True)
class Stop:
    """Rules for `fit(stop=...)`. `draws` is then the most that a chain keeps.

    Parameters
    ----------
    ess, r_hat
        Stop once every population parameter has this many bulk effective draws, over all chains,
        and an R-hat of at most this. They are checked at fixed numbers of draws (200, 300, 450 and
        so on), so a seed still fixes the result.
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


def draws_to_check(done: int, max_draws: int) -> Iterator[int]:
    """The numbers of draws at which to check the targets, from `done` and below `max_draws`."""
    draws = FIRST_CHECK
    while draws < max_draws:
        if draws >= done:
            yield draws
        draws += draws // 2

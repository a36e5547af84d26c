"""A turn is a short stretch of one chain, after which it can be saved or stopped."""

import time
from typing import Protocol

from mktbayes.sampling._chain import Chain, Kernel

TURN_SECONDS = 0.2


class Turns(Protocol):
    def take(self, most: int) -> None:
        """Advance the chain by up to `most` sweeps."""


class LocalTurns:
    def __init__(self, chain: Chain, threads: int) -> None:
        self.chain, self.threads = chain, threads
        self.kernel: Kernel | None = None
        self.sweeps = 1

    def take(self, most: int) -> None:
        self.kernel = self.kernel or self.chain.open(self.threads)
        began, sweeps = time.perf_counter(), min(self.sweeps, most)
        self.chain.advance(self.kernel, sweeps)
        pace = TURN_SECONDS / max(time.perf_counter() - began, 1e-9)
        self.sweeps = max(1, int(sweeps * min(pace, 8)))

"""Advancing a chain in short time slices, between which it can be saved or stopped."""

import time
from typing import Protocol

from mktbayes.sampling._chain import Chain, Kernel

SLICE_SECONDS = 0.2


class TimeSlicer(Protocol):
    def run_slice(self, max_sweeps: int) -> None:
        """Advance the chain by up to `max_sweeps` sweeps."""


class LocalTimeSlicer:
    """Runs a chain in this process, and adapts a slice's sweeps to last `SLICE_SECONDS`."""

    def __init__(self, chain: Chain, threads: int) -> None:
        self.chain, self.threads = chain, threads
        self.kernel: Kernel | None = None
        self.sweeps = 1

    def run_slice(self, max_sweeps: int) -> None:
        self.kernel = self.kernel or self.chain.open(self.threads)
        began, sweeps = time.perf_counter(), min(self.sweeps, max_sweeps)
        self.chain.advance(self.kernel, sweeps)
        growth = SLICE_SECONDS / max(time.perf_counter() - began, 1e-9)
        self.sweeps = max(1, int(sweeps * min(growth, 8)))

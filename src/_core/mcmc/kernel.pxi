# The base of every family's `Kernel`. It is included, not cimported, because a cimported class
# would have to be one compiled module shared by the AVX2 and the portable builds.

from libc.stdint cimport int64_t

from mcmc.chain cimport Family, Record, advance_chain, open_record
from mcmc.failure cimport Failure


cdef class _ChainKernel:
    """Advances one chain. All that lasts from sweep to sweep is in its `state` and `record`."""

    cdef Family family
    cdef Record record
    cdef Failure* failure
    cdef object unit_at
    cdef list owner  # keeps alive the arrays that the chain points into

    cdef attach(self, Family family, Failure* failure, record, unit_at):
        """Connects a family's chain to the loop. `unit_at` maps a `Failure`'s place to a unit."""
        self.family, self.failure, self.unit_at = family, failure, unit_at
        self.record = open_record(record, &self.family, self.owner)

    def advance(self, int64_t sweeps, out):
        """Runs the sweeps. Returns None, or after a bad number (the step, the unit or -1)."""
        self.failure[0] = Failure("recording a draw", -1)
        if advance_chain(&self.family, &self.record, sweeps, out):
            return None
        place = self.failure.place
        return self.failure.step.decode(), -1 if place < 0 else int(self.unit_at[place])

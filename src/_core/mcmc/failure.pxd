# How a step reports a bad number, such as a NaN or a matrix that is not positive definite. It
# records what it was doing, and returns False to end the sweep.

from libc.stdint cimport int64_t

from mcmc.blocks cimport Blocks, BundleStep, run_pass


cdef struct Failure:
    const char* step  # completes "the chain met a bad number while ..."
    int64_t place  # of the unit at fault, as bundle * LANES + lane, or -1


cdef inline bint fail(Failure* failure, const char* step) noexcept nogil:
    failure.step = step
    return False


cdef inline bint run_checked_pass(
    Blocks* blocks, BundleStep step, void* context, Py_ssize_t n_sums, Failure* failure,
    const char* name,
) noexcept nogil:
    """`run_pass`, for a step that can fail. Records the first unit at which it did."""
    failure.place = run_pass(blocks, step, context, n_sums)
    return failure.place < 0 or fail(failure, name)

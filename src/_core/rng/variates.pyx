"""Arrays of truncated normal draws, for mktbayes.kernels."""

from libc.math cimport INFINITY
from libc.string cimport memcpy

from arrays cimport as_doubles, as_streams
from mktbayes_random cimport Stream, truncated_normal
from rng.truncated cimport INVERSION_LIMIT, invert_above, invert_between
from simd.lanes cimport (
    ALL_LANES, LANES, abs_lanes, at_least, at_most, both, choose, first_lane, lanes, less,
    mask_bits, prefetch_range, splat,
)


cdef extern from *:
    # In lanes. It is short, so that later arguments are prefetched while it is drawn.
    enum: BATCH "(64 / MB_LANES)"

# An interval narrower than this many sd is drawn by rejection. Its probability would be a
# difference of nearly equal numbers.
cdef double NARROW = 0.01


def fill_truncated_normal(
    stream_state, const double[:] mean, const double[:] sd, const double[:] lower,
    const double[:] upper, out,
):
    """Fills `out`. Returns the first position with bad arguments, or -1."""
    cdef Py_ssize_t n = out.size, first = 0, count, bad = -1
    cdef Stream* stream = as_streams(stream_state, 1)
    cdef double* draws = as_doubles(out, n)
    cdef lanes buffers[5][BATCH]
    if not mean.shape[0] == sd.shape[0] == lower.shape[0] == upper.shape[0] == n:
        raise ValueError("the arguments differ in length")
    with nogil:
        while first < n:
            count = min(n - first, BATCH * LANES)
            prefetch_range(<lanes*>(draws + first) + BATCH, BATCH)
            bad = draw_batch(
                stream,
                as_whole_lanes(&mean[first], mean.strides[0], first, count, buffers[0]),
                as_whole_lanes(&sd[first], sd.strides[0], first, count, buffers[1]),
                as_whole_lanes(&lower[first], lower.strides[0], first, count, buffers[2]),
                as_whole_lanes(&upper[first], upper.strides[0], first, count, buffers[3]),
                buffers[4], (count + LANES - 1) // LANES,
            )
            if bad >= 0:
                bad += first
                break
            memcpy(draws + first, buffers[4], count * sizeof(double))
            first += count
    return bad


cdef inline const lanes* as_whole_lanes(
    const double* values, Py_ssize_t stride, Py_ssize_t first, Py_ssize_t count, lanes* buffer
) noexcept nogil:
    """`count` values as whole lanes, copied only if need be. The last value fills spare lanes."""
    cdef Py_ssize_t i
    if stride == sizeof(double) and count % LANES == 0:
        return <const lanes*>values
    if stride or not first:  # a broadcast scalar has no stride, and is copied only once
        for i in range(BATCH * LANES):
            (<double*>buffer)[i] = (
                <const double*>(<const char*>values + min(i, count - 1) * stride)
            )[0]
    return buffer


cdef Py_ssize_t draw_batch(
    Stream* stream, const lanes* mean, const lanes* sd, const lanes* lower, const lanes* upper,
    lanes* out, Py_ssize_t n,
) noexcept nogil:
    """Draws n * LANES values, by inversion if it is accurate. Returns a bad position, or -1."""
    cdef lanes start[BATCH]
    cdef lanes end[BATCH]
    cdef lanes scale[BATCH]
    cdef lanes work[BATCH]
    cdef lanes zero = splat(0.0), infinity = splat(INFINITY), low, high, flip, inverse
    cdef int good, bounded = 0, by_rejection, lane
    cdef Py_ssize_t i, at
    for i in range(n):
        good = mask_bits(both(
            both(less(lower[i], upper[i]), less(abs_lanes(mean[i]), infinity)),
            both(less(zero, sd[i]), less(sd[i], infinity)),
        ))
        if good != ALL_LANES:
            return i * LANES + first_lane(good ^ ALL_LANES)
        inverse = splat(1.0) / sd[i]
        low = (lower[i] - mean[i]) * inverse
        high = (upper[i] - mean[i]) * inverse
        # Reflect an interval whose midpoint is negative, so that |start| <= end.
        flip = less(high, -low)
        start[i] = choose(flip, -high, low)
        end[i] = choose(flip, -low, high)
        scale[i] = choose(flip, -sd[i], sd[i])
        bounded |= mask_bits(less(end[i], infinity))

    prefetch_range(mean + 2 * BATCH, BATCH)
    prefetch_range(lower + 2 * BATCH, BATCH)
    prefetch_range(upper + 2 * BATCH, BATCH)
    if bounded:
        invert_between(stream, start, end, out, work, n)
    else:
        invert_above(stream, start, out, work, n)

    for i in range(n):
        out[i] = at_most(at_least(mean[i] + scale[i] * out[i], lower[i]), upper[i])
        by_rejection = ALL_LANES ^ mask_bits(both(
            both(less(start[i], splat(INVERSION_LIMIT)), less(start[i] + NARROW, end[i])),
            less(splat(1e-300), sd[i]),
        ))
        if by_rejection:
            for lane in range(LANES):
                if by_rejection >> lane & 1:
                    at = i * LANES + lane
                    (<double*>out)[at] = truncated_normal(
                        stream, (<const double*>mean)[at], (<const double*>sd)[at],
                        (<const double*>lower)[at], (<const double*>upper)[at],
                    )
    return -1

# The truncated normal on lanes, by inversion.

from libc.math cimport INFINITY

from lanes cimport LANES, at_least, choose, lanes, less, mask_bits, splat
from mktbayes_random cimport Stream, tail_excess
from special cimport find_quantiles, find_smaller_tails, signed_tail
from streams cimport uniform_lanes


cdef enum:
    # Inversion serves bounds up to this many sd from the mean: the quantile's fit ends at 2e-37.
    INVERSION_REACH = 8


cdef inline void invert_above(
    Stream* stream, const lanes* start, lanes* out, lanes* work, Py_ssize_t n
) noexcept nogil:
    """Z given Z > start. Valid where start <= INVERSION_REACH."""
    cdef Stream local = stream[0]
    cdef lanes tail, u, negative
    cdef Py_ssize_t i
    find_smaller_tails(start, out, n)
    for i in range(n):
        tail = out[i]
        u = uniform_lanes(&local)
        negative = less(start[i], splat(0.0))
        # Both sides of the draw are sums of positive terms, so neither loses its small digits.
        out[i] = signed_tail(
            u * choose(negative, 1.0 - tail, tail),
            (1.0 - u) + u * choose(negative, tail, 1.0 - tail),
        )
    stream[0] = local
    find_quantiles(out, work, n)


cdef inline void invert_between(
    Stream* stream, const lanes* start, const lanes* end, lanes* out, lanes* work, Py_ssize_t n
) noexcept nogil:
    """Z given start < Z < end, for |start| <= end.

    Valid where start <= INVERSION_REACH and the interval is not so narrow that its mass cancels.
    """
    cdef Stream local = stream[0]
    cdef lanes tail, u, negative, mass
    cdef Py_ssize_t i
    find_smaller_tails(start, out, n)
    find_smaller_tails(end, work, n)
    for i in range(n):
        tail = out[i]
        u = uniform_lanes(&local)
        negative = less(start[i], splat(0.0))
        mass = choose(negative, 1.0 - tail, tail) - work[i]
        out[i] = signed_tail(
            work[i] + u * mass, choose(negative, tail, 1.0 - tail) + (1.0 - u) * mass
        )
    stream[0] = local
    find_quantiles(out, work, n)


cdef inline void draw_excess(
    Stream* stream, const lanes* start, lanes* out, lanes* work, Py_ssize_t n
) noexcept nogil:
    """Z - start given Z > start, for any start: a probit's latent utility, in sd from zero."""
    cdef Py_ssize_t i
    cdef int lane, far
    invert_above(stream, start, out, work, n)
    for i in range(n):
        out[i] = at_least(out[i] - start[i], splat(0.0))
        far = mask_bits(less(splat(INVERSION_REACH), start[i]))
        if far:
            for lane in range(LANES):
                if far >> lane & 1:
                    (<double*>(out + i))[lane] = tail_excess(
                        stream, (<const double*>(start + i))[lane], INFINITY
                    )

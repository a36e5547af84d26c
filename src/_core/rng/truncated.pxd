# The truncated normal on lanes, by inversion.

from libc.math cimport INFINITY

from mktbayes_random cimport Stream, tail_excess
from rng.streams cimport uniform_lanes
from simd.lanes cimport LANES, at_least, both, choose, lanes, less, mask_bits, splat
from simd.special cimport find_quantiles, find_smaller_tails, signed_tail


cdef enum:
    # Inversion serves bounds up to this many sd from the mean: the quantile's fit ends at 2e-37.
    INVERSION_REACH = 8
    FRESH_UTILITIES = 10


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
    invert_above(stream, start, out, work, n)
    finish_excess(stream, start, out, n)


cdef inline void overrelax_excess(
    Stream* stream, const lanes* start, lanes* excess, lanes* work, Py_ssize_t n
) noexcept nogil:
    """Moves each excess to the opposite quantile, which keeps its law. work: 2 n.

    One in FRESH_UTILITIES is drawn afresh instead, and so is one of zero, as a chain starts with.
    """
    cdef Stream local = stream[0]
    cdef lanes* tail = work
    cdef lanes* own_tail = work + n
    cdef lanes zero = splat(0.0), least = splat(2e-37), u, kept, mass, left, between, beyond
    cdef Py_ssize_t i
    find_smaller_tails(start, tail, n)
    for i in range(n):
        excess[i] += start[i]
    find_smaller_tails(excess, own_tail, n)
    for i in range(n):
        u = uniform_lanes(&local)
        kept = less(start[i], excess[i])
        u = choose(kept, u * <double>FRESH_UTILITIES, u)
        kept = both(kept, less(splat(1.0), u))
        left = less(start[i], zero)
        mass = choose(left, 1.0 - tail[i], tail[i])
        # The old value parts the mass in two, and the new one parts it the other way round.
        between = choose(less(excess[i], zero), own_tail[i] - tail[i], mass - own_tail[i])
        beyond = choose(less(excess[i], zero), 1.0 - own_tail[i], own_tail[i])
        excess[i] = signed_tail(
            at_least(choose(kept, between, u * mass), least),
            at_least(
                choose(left, tail[i], 1.0 - tail[i]) + choose(kept, beyond, (1.0 - u) * mass), least
            ),
        )
    stream[0] = local
    find_quantiles(excess, work, n)
    finish_excess(stream, start, excess, n)


cdef inline void finish_excess(
    Stream* stream, const lanes* start, lanes* out, Py_ssize_t n
) noexcept nogil:
    """Takes off `start`, and redraws what is beyond inversion's reach."""
    cdef Py_ssize_t i
    cdef int lane, far
    for i in range(n):
        out[i] = at_least(out[i] - start[i], splat(0.0))
        far = mask_bits(less(splat(INVERSION_REACH), start[i]))
        if far:
            for lane in range(LANES):
                if far >> lane & 1:
                    (<double*>(out + i))[lane] = tail_excess(
                        stream, (<const double*>(start + i))[lane], INFINITY
                    )

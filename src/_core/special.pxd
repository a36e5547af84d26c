# exp, log and the normal's tail and quantile on lanes, without branches.

from lanes cimport (
    ROUNDER, abs_lanes, at_most, choose, lanes, less, splat, split_exponent, sqrt_lanes,
    times_power_of_two,
)


cdef extern from "normal_tables.h" nogil:
    const double MB_EXP[12]
    const double MB_LOG[8]
    const double MB_TAIL_TOP[10]
    const double MB_TAIL_BOTTOM[11]
    const double MB_QUANTILE_TOP[11]
    const double MB_QUANTILE_BOTTOM[10]


cdef inline lanes polynomial(const double* table, int degree, lanes x) noexcept nogil:
    # Even and odd terms run as two chains, which halves the wait on each multiply.
    cdef lanes square = x * x, high = splat(table[degree]), low = splat(table[degree - 1])
    cdef int k
    for k in range(degree - 2, -1, -2):
        high = high * square + table[k]
    for k in range(degree - 3, -1, -2):
        low = low * square + table[k]
    if degree % 2:
        return high * x + low
    return low * x + high


cdef inline lanes exp_lanes(lanes x) noexcept nogil:
    """For |x| < 700."""
    cdef lanes rounded = x * 1.4426950408889634 + ROUNDER
    cdef lanes power = rounded - ROUNDER
    # log(2) in two parts, the first short enough to multiply exactly.
    cdef lanes rest = (x - power * 0.693145751953125) - power * 1.4286068203094173e-06
    return times_power_of_two(polynomial(MB_EXP, 11, rest), rounded)


cdef inline lanes log_lanes(lanes x) noexcept nogil:
    """For finite x > 1e-307."""
    cdef lanes exponent
    cdef lanes mantissa = split_exponent(x, &exponent)
    cdef lanes ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return exponent * 0.6931471805599453 + ratio * polynomial(MB_LOG, 7, ratio * ratio)


cdef inline lanes scaled_tail(lanes x) noexcept nogil:
    """Pr(Z > x) exp(x^2 / 2), for 0 <= x < 1e30."""
    return polynomial(MB_TAIL_TOP, 9, x) / polynomial(MB_TAIL_BOTTOM, 10, x)


cdef inline lanes smaller_tail(lanes x) noexcept nogil:
    """Pr(Z > |x|). Past 37 it stays at its value there, 6e-300."""
    cdef lanes distance = at_most(abs_lanes(x), splat(37.0))
    return scaled_tail(distance) * exp_lanes(distance * distance * -0.5)


cdef inline lanes tail_root(lanes above, lanes below) noexcept nogil:
    """The first half of the quantile with these probabilities on its two sides, each > 2e-37."""
    cdef lanes root = sqrt_lanes(log_lanes(at_most(above, below)) * -2.0)
    return choose(less(below, above), -root, root)


cdef inline lanes quantile_at_root(lanes signed_root) noexcept nogil:
    """The second half. Long loops run the halves apart, so that more of them overlap."""
    cdef lanes root = abs_lanes(signed_root)
    cdef lanes x = polynomial(MB_QUANTILE_TOP, 10, root) / polynomial(MB_QUANTILE_BOTTOM, 9, root)
    return choose(less(signed_root, splat(0.0)), -x, x)

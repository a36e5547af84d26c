"""The Tobit's expectations, given its two linear indices."""

from libc.math cimport INFINITY
from libc.string cimport memcpy, memset

from arrays cimport as_doubles
from simd.lanes cimport LANES, at_least, at_most, choose, lanes, less, splat
from simd.special cimport exp_lanes, factor_normal_cdf, inverse_mills_ratio, left_exponent


cdef enum:
    BATCH = 64


def fill_expectations(utility, level, shift, bint logged, probability, spend):
    """Pr(u > -utility), and given that the mean of level + e, or if `logged` of its exponential.

    u is standard normal, and `shift` is cov(e, u). If `logged`, `level` includes var(e) / 2.
    """
    cdef Py_ssize_t n = utility.size, first = 0, count
    cdef double* arrays[5]
    cdef lanes staged[5][BATCH]
    cdef int j
    for j, array in enumerate([utility, level, shift, probability, spend]):
        arrays[j] = as_doubles(array, n)
    with nogil:
        memset(staged, 0, sizeof(staged))
        while first < n:
            count = min(n - first, BATCH * LANES)
            for j in range(3):
                memcpy(staged[j], arrays[j] + first, count * sizeof(double))
            expect(staged[0], staged[1], staged[2], logged, staged[3], staged[4])
            for j in range(3, 5):
                memcpy(arrays[j] + first, staged[j], count * sizeof(double))
            first += count


cdef inline void expect(
    const lanes* utility, const lanes* level, lanes* shift, bint logged, lanes* probability,
    lanes* spend,
) noexcept nogil:
    cdef lanes factor[2][BATCH]
    cdef lanes density[2][BATCH]
    cdef lanes zero = splat(0.0), negative, power
    cdef int i
    factor_normal_cdf(utility, factor[0], density[0], BATCH)
    for i in range(BATCH):
        negative = less(utility[i], zero)
        probability[i] = factor[0][i] * choose(negative, density[0][i], splat(1.0))
    if not logged:
        for i in range(BATCH):
            spend[i] = level[i] + shift[i] * inverse_mills_ratio(utility[i], factor[0][i], density[0][i])
        return
    for i in range(BATCH):
        shift[i] = shift[i] + utility[i]
    factor_normal_cdf(shift, factor[1], density[1], BATCH)
    for i in range(BATCH):
        power = level[i] + (left_exponent(shift[i]) - left_exponent(utility[i]))
        spend[i] = choose(
            less(power, splat(700.0)),
            exp_lanes(at_least(at_most(power, splat(700.0)), splat(-700.0))),
            splat(INFINITY),
        ) * (factor[1][i] / factor[0][i])

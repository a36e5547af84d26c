# Random variates that are private to the core: uniforms on lanes, arrays of normals, and the chi.

from libc.math cimport sqrt
from libc.string cimport memcpy

from mktbayes_random cimport Stream, gamma
from simd.lanes cimport LANES, lanes
from simd.special cimport find_quantiles, signed_tail


cdef extern from "rng/streams.h" nogil:
    lanes uniform_lanes "mb_uniform_lanes"(Stream* stream)


cdef inline void fill_normal(Stream* stream, double* out, Py_ssize_t n) noexcept nogil:
    """n standard normals, by inversion of the distribution function."""
    cdef lanes batch[16]
    cdef lanes work[16]
    cdef lanes above
    cdef Py_ssize_t i, count
    while n > 0:
        count = min(n, 16 * LANES)
        for i in range((count + LANES - 1) // LANES):
            above = uniform_lanes(stream)
            batch[i] = signed_tail(above, 1.0 - above)
        find_quantiles(batch, work, (count + LANES - 1) // LANES)
        memcpy(out, batch, count * sizeof(double))
        out += count
        n -= count


cdef inline double chi(Stream* stream, double df) noexcept nogil:
    return sqrt(2 * gamma(stream, df / 2))

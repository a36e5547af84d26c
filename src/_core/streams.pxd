# Random streams, whose state is 16 words that Python owns, and the basic variates.

from libc.math cimport log, pow, sqrt
from libc.string cimport memcpy

from lanes cimport LANES, lanes
from special cimport find_quantiles, signed_tail


cdef extern from "streams.h" nogil:
    ctypedef struct Stream "mb_stream":
        pass

    double uniform "mb_uniform"(Stream* stream)
    lanes uniform_lanes "mb_uniform_lanes"(Stream* stream)


cdef enum:
    STREAM_WORDS = 16


cdef inline double exponential(Stream* stream) noexcept nogil:
    return -log(uniform(stream))


cdef inline double normal(Stream* stream) noexcept nogil:
    # The polar method. Its second variate is dropped, so that a stream has no hidden state.
    cdef double x, y, radius = 1
    while radius >= 1:
        x = 2 * uniform(stream) - 1
        y = 2 * uniform(stream) - 1
        radius = x * x + y * y
    return x * sqrt(-2 * log(radius) / radius)


cdef inline void fill_normal(Stream* stream, double* out, Py_ssize_t n) noexcept nogil:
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


cdef inline double gamma(Stream* stream, double shape) noexcept nogil:
    """Gamma(shape, 1) for a finite shape > 0, by Marsaglia and Tsang's method."""
    cdef double boost = 1, x, cube, u
    if shape < 1:
        boost = pow(uniform(stream), 1 / shape)
        shape += 1
    cdef double mode = shape - 1.0 / 3, spread = 1 / sqrt(9 * mode)
    while True:
        x = normal(stream)
        cube = 1 + spread * x
        if cube <= 0:
            continue
        cube = cube * cube * cube
        u = uniform(stream)
        if u < 1 - 0.0331 * x * x * x * x or log(u) < x * x / 2 + mode * (1 - cube + log(cube)):
            return boost * mode * cube


cdef inline double chi(Stream* stream, double df) noexcept nogil:
    return sqrt(2 * gamma(stream, df / 2))

# cython: cdivision=True
#
# Random streams, whose state is 16 words, and scalar variates. This is the core's one public file:
# see docs/embedding.md. It is all inline, so other packages need mktbayes to build, but not to run.

from libc.math cimport NAN, hypot, log, pow, sqrt
from libc.stdint cimport uint64_t


cdef extern from "mktbayes_random.h" nogil:
    ctypedef struct Stream "mb_stream":
        pass

    double uniform "mb_uniform"(Stream* stream)


cdef enum:
    STREAM_WORDS = 16


cdef inline double exponential(Stream* stream) noexcept nogil:
    return -log(uniform(stream))


cdef inline double normal(Stream* stream) noexcept nogil:
    # Marsaglia's polar method. Its second variate is dropped, so that a stream has no hidden state.
    cdef double x, y, square = 1
    while square >= 1:
        x = 2 * uniform(stream) - 1
        y = 2 * uniform(stream) - 1
        square = x * x + y * y
    return x * sqrt(-2 * log(square) / square)


cdef inline double gamma(Stream* stream, double shape) noexcept nogil:
    """Gamma(shape, 1) for a finite shape > 0, by Marsaglia and Tsang's (2000) method."""
    cdef double boost = 1, x, cube, u
    if shape < 1:
        boost = pow(uniform(stream), 1 / shape)
        shape += 1
    cdef double centre = shape - 1.0 / 3, spread = 1 / sqrt(9 * centre)
    while True:
        x = normal(stream)
        cube = 1 + spread * x
        if cube <= 0:
            continue
        cube = cube * cube * cube
        u = uniform(stream)
        if u < 1 - 0.0331 * x * x * x * x or log(u) < x * x / 2 + centre * (1 - cube + log(cube)):
            return boost * centre * cube


cdef inline double tail_excess(Stream* stream, double start, double width) noexcept nogil:
    """Z - start for a standard normal Z, given start < Z < start + width, for start >= 0."""
    # Rejection sampling (Robert 1995). `scale` is the mean of the best exponential proposal, in a
    # form that neither cancels nor overflows. A narrower interval takes a uniform proposal.
    cdef double scale = 1 / (start / 2 + hypot(start / 2, 1)), excess
    if width < scale:
        while True:
            excess = width * uniform(stream)
            if exponential(stream) >= excess * (start + excess / 2):
                return excess
    while True:
        excess = scale * exponential(stream)
        if excess <= width and 2 * exponential(stream) >= (excess - scale) * (excess - scale):
            return excess


cdef inline double truncated_normal(
    Stream* stream, double mean, double sd, double lower, double upper
) noexcept nogil:
    """One exact draw, for any bounds. NaN if the arguments describe no distribution."""
    cdef double start = (lower - mean) / sd, end = (upper - mean) / sd
    cdef double width = (upper - lower) / sd, x, draw
    if not (lower < upper and sd > 0 and mean - mean == 0 and sd - sd == 0):
        return NAN
    # A tail draw is measured from the nearer bound, so that it stays accurate far from the mean.
    if start >= 0:
        draw = lower + sd * tail_excess(stream, start, width)
    elif end <= 0:
        draw = upper - sd * tail_excess(stream, -end, width)
    elif width < 2.5:  # a short interval around the mean: a uniform proposal
        while True:
            x = width * uniform(stream)
            if 2 * exponential(stream) >= (start + x) * (start + x):
                break
        draw = lower + sd * x
    else:
        x = normal(stream)
        while x < start or x > end:
            x = normal(stream)
        draw = mean + sd * x
    return min(max(draw, lower), upper)


cdef inline void seed_stream(Stream* stream, uint64_t seed, uint64_t key) noexcept nogil:
    """Different keys give unrelated streams: take one for each chain or block, not each thread."""
    cdef uint64_t counter = _split_mix(_split_mix(seed) + key)
    cdef int i
    for i in range(STREAM_WORDS):
        counter += 0x9E3779B97F4A7C15ULL
        (<uint64_t*>stream)[i] = _split_mix(counter)


cdef inline uint64_t _split_mix(uint64_t word) noexcept nogil:
    """SplitMix64's output function, which scrambles a word."""
    word = (word ^ (word >> 30)) * 0xBF58476D1CE4E5B9ULL
    word = (word ^ (word >> 27)) * 0x94D049BB133111EBULL
    return word ^ (word >> 31)

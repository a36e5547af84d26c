# Replacing deviation j of every unit with one mix of that unit's deviations.
#
# Their covariance is carried along, so that the standardised deviations do not change. This is the
# move that mixes when the units' data are weak and the usual draw is slow. It is two generalised
# Gibbs steps (Liu and Sabatti 2000): a shear, then a stretch. It needs a likelihood that is
# Gaussian in deviation j, and free variances under an inverse Wishart.

from libc.math cimport INFINITY, fabs, log, sqrt

from linalg.lane_matrix cimport add_outer, add_scaled_lanes
from linalg.small_matrix cimport add_scaled, copy, dot, draw_gaussian, mirror_lower
from mcmc.covariance cimport Covariance
from mktbayes_random cimport Stream, exponential, normal
from simd.lanes cimport lanes


cdef inline void add_interweaving_sums(
    lanes* sums, const lanes* deviation, Py_ssize_t size, lanes gradient, lanes curvature
) noexcept nogil:
    """Adds a bundle to `draw_shear_and_scale`'s gram, given its log likelihood's derivatives in deviation j."""
    add_scaled_lanes(sums + size * size, gradient, deviation, size)
    add_outer(sums, curvature, deviation, size)


cdef inline bint draw_shear_and_scale(
    Stream* stream, Covariance* cov, Py_ssize_t j, double* precision, double* gram, double* mix,
    double* work,
) noexcept nogil:
    """Draws `mix`, and moves `precision` (cov's inverse) to match. work: size * (size + 1).

    gram is a lower triangle, with the slope as a further row: the log likelihood of adding
    mix'deviation to deviation j is mix'slope - mix'gram mix / 2.
    """
    cdef Py_ssize_t size = cov.size, i
    cdef const double* slope = gram + size * size
    cdef double* shear_precision = work
    cdef double* shear_shift = work + size * size
    cdef double curvature = 0, gradient = 0, along, stretch
    mirror_lower(gram, size)

    # The inverse Wishart prior is Gaussian in the shear. Coordinate j is drawn apart and dropped.
    copy(shear_precision, gram, size * size)
    for i in range(size):
        shear_precision[i * size + i] += cov.scale[i] * precision[j * size + j]
        shear_shift[i] = slope[i] + cov.scale[i] * precision[j * size + i]
        shear_precision[i * size + j] = 0
        shear_precision[j * size + i] = 0
    shear_precision[j * size + j] = 1
    if not draw_gaussian(stream, shear_precision, shear_shift, mix, size):
        return False
    mix[j] = 0
    for i in range(size):
        add_scaled(precision + i * size, -mix[i], precision + j * size, size)
    for i in range(size):
        add_scaled(precision + i * size, -precision[i * size + j], mix, size)

    for i in range(size):
        along = dot(gram + i * size, mix, size)
        gradient += (mix[i] + (i == j)) * (slope[i] - along)
        curvature += (mix[i] + (i == j)) * (along + gram[i * size + j])
    stretch = draw_stretch(stream, cov, j, precision[j * size + j], gradient, curvature)
    mix[j] = 1
    for i in range(size):
        mix[i] *= stretch
        precision[i * size + j] /= stretch
        precision[j * size + i] /= stretch
    return True


cdef inline double draw_stretch(
    Stream* stream, Covariance* cov, Py_ssize_t j, double precision, double gradient,
    double curvature,
) noexcept nogil:
    """A factor of either sign, given the log likelihood's gradient and curvature at one."""
    cdef double stretch, spread, log_ratio
    if cov.rate[j] < INFINITY:
        # The prior's scale stretches too, and its gamma prior is Gaussian in the factor.
        spread = 1 / (curvature + 2 * cov.rate[j] * cov.scale[j])
        stretch = (gradient + curvature) * spread + sqrt(spread) * normal(stream)
        cov.scale[j] *= stretch * stretch
        return stretch
    if not curvature > 0:
        return 1
    stretch = 1 + gradient / curvature + normal(stream) / sqrt(curvature)
    log_ratio = cov.scale[j] * precision * (1 - 1 / (stretch * stretch)) / 2
    log_ratio -= (cov.df + 1) * log(fabs(stretch))
    return stretch if log_ratio > -exponential(stream) else 1

# The non-centred update of a hierarchical model's covariance matrix.
#
# Each unit has a vector of deviations from the population's mean, distributed N(0, cov). The usual,
# centred, update draws cov given the deviations. It mixes slowly when each unit's data are weak,
# because the deviations then mostly reflect the previous cov. The non-centred update moves cov and
# all the deviations together, constrained only by the data and cov's prior. Doing both in each
# sweep is interweaving (Yu and Meng 2011).
#
# For one j, the update replaces deviation j of every unit with the same linear combination of that
# unit's deviations. It transforms cov to match, so that the standardised deviations do not change.
# The combination is drawn in two generalised Gibbs steps (Liu and Sabatti 2000):
#
# 1. A shear adds multiples of the other deviations to it. The multiples are jointly normal.
# 2. A scaling multiplies the result by one factor.
#
# It needs a likelihood that is normal in deviation j, and an inverse Wishart prior with no variance
# fixed (covariance.pxd).

from libc.math cimport INFINITY, fabs, log, sqrt

from linalg.lane_matrix cimport add_outer, add_scaled_lanes
from linalg.small_matrix cimport add_scaled, copy, dot, draw_gaussian, mirror_lower
from mcmc.covariance cimport Covariance
from mktbayes_random cimport Stream, exponential, normal
from simd.lanes cimport lanes


cdef inline void add_interweaving_sums(
    lanes* sums, const lanes* deviation, Py_ssize_t size, lanes gradient, lanes curvature
) noexcept nogil:
    """Adds one bundle's part of the `gram` that `draw_shear_and_scale` takes.

    `gradient` and `curvature` are those of each unit's log likelihood, in its deviation j.
    """
    add_scaled_lanes(sums + size * size, gradient, deviation, size)
    add_outer(sums, curvature, deviation, size)


cdef inline bint draw_shear_and_scale(
    Stream* stream, Covariance* cov, Py_ssize_t j, double* precision, double* gram, double* weights,
    double* work,
) noexcept nogil:
    """Draws the `weights` that make the new deviation j, and updates `precision` (cov's inverse).

    The caller must then set each unit's deviation j to weights'deviation. cov.value is not updated.
    Returns False after a bad number. work: size * (size + 1).

    gram: (size + 1) x size, a lower triangle G and then a row s. Adding a'deviation to every unit's
    deviation j changes the log likelihood by a's - a'G a / 2.
    """
    cdef Py_ssize_t size = cov.size, i
    cdef const double* score = gram + size * size
    cdef double* shear_precision = work
    cdef double* shear_linear = work + size * size
    cdef double curvature = 0, gradient = 0, gram_shear, factor
    mirror_lower(gram, size)

    # The shear, in which the inverse Wishart prior is normal too. It has no element j: that one is
    # made independent of the others, drawn with them and discarded.
    copy(shear_precision, gram, size * size)
    for i in range(size):
        shear_precision[i * size + i] += cov.scale[i] * precision[j * size + j]
        shear_linear[i] = score[i] + cov.scale[i] * precision[j * size + i]
        shear_precision[i * size + j] = 0
        shear_precision[j * size + i] = 0
    shear_precision[j * size + j] = 1
    if not draw_gaussian(stream, shear_precision, shear_linear, weights, size):
        return False
    weights[j] = 0
    for i in range(size):
        add_scaled(precision + i * size, -weights[i], precision + j * size, size)
    for i in range(size):
        add_scaled(precision + i * size, -precision[i * size + j], weights, size)

    # The scaling, from the log likelihood's derivatives in the factor, after the shear.
    for i in range(size):
        gram_shear = dot(gram + i * size, weights, size)
        gradient += (weights[i] + (i == j)) * (score[i] - gram_shear)
        curvature += (weights[i] + (i == j)) * (gram_shear + gram[i * size + j])
    factor = draw_scale_factor(stream, cov, j, precision[j * size + j], gradient, curvature)
    weights[j] = 1
    for i in range(size):
        weights[i] *= factor
        precision[i * size + j] /= factor
        precision[j * size + i] /= factor
    return True


cdef inline double draw_scale_factor(
    Stream* stream, Covariance* cov, Py_ssize_t j, double precision, double gradient,
    double curvature,
) noexcept nogil:
    """A factor of either sign, given the log likelihood's gradient and curvature at 1."""
    cdef double factor, variance, log_ratio
    if cov.rate[j] < INFINITY:
        # The prior's scale is random, and is rescaled too. Its gamma prior is normal in the factor,
        # so the draw is exact.
        variance = 1 / (curvature + 2 * cov.rate[j] * cov.scale[j])
        factor = (gradient + curvature) * variance + sqrt(variance) * normal(stream)
        cov.scale[j] *= factor * factor
        return factor
    # The prior's scale is a constant: a Metropolis step, with the likelihood as its proposal.
    if not curvature > 0:
        return 1
    factor = 1 + gradient / curvature + normal(stream) / sqrt(curvature)
    log_ratio = cov.scale[j] * precision * (1 - 1 / (factor * factor)) / 2
    log_ratio -= (cov.df + 1) * log(fabs(factor))
    return factor if log_ratio > -exponential(stream) else 1

# A covariance matrix and its prior, which is of one of two kinds.
#
# With a concentration of zero, an inverse Wishart whose diagonal scale may be random too:
#
#   cov | scale ~ inverse Wishart(df, diag(scale))
#   rate[j] = inf   scale[j] is fixed: the plain inverse Wishart
#   rate[j] > 0     scale[j] ~ Gamma(1/2, rate[j]): sd j is half-t (Huang and Wand 2013)
#   rate[j] = 0     variance j is held at one, and scale[j] stands for the variance that an inverse
#                   Wishart draw had before it was normalised (Barnard, McCulloch and Meng 2000)
#
# Otherwise the correlations have density |R|^(concentration - 1) exp(-barrier tr(R^-1)), and sd j
# is half-t(df, scale[j]), or is held at one where rate[j] = 0.
#
# Under both, the variances held at one come first.

from libc.math cimport INFINITY, log, log1p, sqrt

from arrays cimport as_doubles
from linalg.small_matrix cimport (
    add_scaled, cholesky, clear, copy, dot, draw_inverse_wishart_cholesky, invert, mirror_lower,
    multiply_cholesky, solve_lower_transposed,
)
from mcmc.correlation cimport draw_correlations, slice_shrinkage, update_row
from mktbayes_random cimport Stream, gamma


cdef struct Covariance:
    Py_ssize_t size
    Py_ssize_t held  # how many variances are held at one
    double df, concentration, barrier
    const double* rate
    double* scale  # state
    double* value  # state, size x size


cdef inline Covariance open_covariance(object prior, object state, str name) except *:
    """`prior` is a CovariancePrior; `state` has `name` and `name`_scale."""
    cdef Covariance cov
    cov.size = prior.rate.size
    cov.held = (prior.rate == 0).sum()
    cov.df = prior.df
    cov.concentration = prior.concentration
    cov.barrier = prior.barrier
    cov.rate = as_doubles(prior.rate, cov.size)
    cov.scale = as_doubles(state[name + "_scale"], cov.size)
    cov.value = as_doubles(state[name], cov.size * cov.size)
    return cov


cdef inline Py_ssize_t covariance_work(Py_ssize_t size) noexcept nogil:
    return 5 * size * (size + 1)


cdef inline bint find_precision(const Covariance* cov, double* out, double* work) noexcept nogil:
    copy(out, cov.value, cov.size * cov.size)
    return invert(out, work, cov.size)


# In the matrix's elements, both kinds have the factor |cov|^(-power / 2) exp(-tr(W cov^-1) / 2),
# for a diagonal W of weights.

cdef inline double prior_power(const Covariance* cov) noexcept nogil:
    return 2 * (1 - cov.concentration) if cov.concentration else cov.df + cov.size + 1


cdef inline double prior_weight(const Covariance* cov, Py_ssize_t j) noexcept nogil:
    return 2 * cov.barrier * cov.value[j * cov.size + j] if cov.concentration else cov.scale[j]


cdef inline double find_log_prior(
    const Covariance* cov, double* precision, double* slope, double* work
) noexcept nogil:
    """In the matrix's free elements, given the scales, up to a constant. work: size * size.

    A symmetric change in the matrix changes it by tr(slope change) / 2.
    """
    cdef Py_ssize_t size = cov.size, i, j
    cdef double power = prior_power(cov), density = 0, variance, weight, knee, own_power
    cdef const double* row
    if not find_precision(cov, precision, work):
        return -INFINITY
    clear(slope, size * size)
    add_scaled(slope, -power, precision, size * size)
    for j in range(size):
        variance, weight, row = cov.value[j * size + j], prior_weight(cov, j), precision + j * size
        # `invert` leaves the inverse of the root in its work.
        density += power * log(work[j * size + j]) - weight * row[j] / 2
        for i in range(size):
            add_scaled(slope + i * size, weight * row[i], row, size)
        if cov.concentration and j >= cov.held:
            knee, own_power = cov.df * cov.scale[j] * cov.scale[j], power - size
            density += (own_power * log(variance) - (cov.df + 1) * log1p(variance / knee)) / 2
            slope[j * size + j] += (
                own_power / variance - (cov.df + 1) / (knee + variance)
                - 2 * cov.barrier * row[j]
            )
    return density


cdef inline void draw_prior_scales(
    Stream* stream, Covariance* cov, const double* precision
) noexcept nogil:
    cdef Py_ssize_t j
    cdef double shape
    for j in range(cov.size):
        if cov.rate[j] < INFINITY and not cov.concentration:
            shape = cov.df / 2 + (0.5 if cov.rate[j] > 0 else 0)
            cov.scale[j] = gamma(stream, shape) / (cov.rate[j] + precision[j * cov.size + j] / 2)


cdef inline bint draw_covariance(
    Stream* stream, Covariance* cov, double* scatter, double count, double* work
) noexcept nogil:
    """Updates cov given `count` zero-mean vectors. Overwrites their scatter (a lower triangle)."""
    mirror_lower(scatter, cov.size)
    if cov.concentration:
        return draw_under_lkj(stream, cov, scatter, count, work)
    return draw_under_wishart(stream, cov, scatter, count, work)


cdef inline bint overrelax_correlation_row(
    Stream* stream, Covariance* cov, const double* scatter, double count, Py_ssize_t row,
    double* work,
) noexcept nogil:
    """Over-relaxes one row of a covariance whose variances are all held. `scatter` is whole."""
    cdef Py_ssize_t size = cov.size, j
    copy(work, scatter, size * size)
    for j in range(size):
        work[j * size + j] += prior_weight(cov, j)
    return update_row(
        stream, cov.value, work, size, size, count + prior_power(cov), row, True, work + size * size
    )


cdef inline bint draw_under_lkj(
    Stream* stream, Covariance* cov, double* scatter, double count, double* work
) noexcept nogil:
    cdef Py_ssize_t i, j, size = cov.size
    cdef double* sd = work
    cdef double* inverse = sd + size
    cdef double own, factor
    for i in range(size):
        sd[i] = sqrt(cov.value[i * size + i])
    for i in range(size):
        for j in range(size):
            factor = 1 / (sd[i] * sd[j])
            cov.value[i * size + j] *= factor
            scatter[i * size + j] *= factor
        cov.value[i * size + i] = 1
        scatter[i * size + i] += prior_weight(cov, i)
    if not draw_correlations(
        stream, cov.value, scatter, size, size, count + prior_power(cov), inverse
    ):
        return False
    if cov.held == size:
        return True

    for i in range(size):
        scatter[i * size + i] -= prior_weight(cov, i)
    if not find_precision(cov, inverse, inverse + size * size):
        return False
    for j in range(cov.held, size):
        own = inverse[j * size + j] * scatter[j * size + j]
        factor = slice_shrinkage(
            stream, count, own, dot(inverse + j * size, scatter + j * size, size) - own, cov.df,
            sd[j] / cov.scale[j],
        )
        sd[j] /= factor
        for i in range(size):
            scatter[i * size + j] *= factor
            scatter[j * size + i] *= factor
    for i in range(size):
        for j in range(size):
            cov.value[i * size + j] *= sd[i] * sd[j]
    return True


cdef inline bint draw_under_wishart(
    Stream* stream, Covariance* cov, double* scatter, double count, double* work
) noexcept nogil:
    cdef Py_ssize_t i, j, size = cov.size, held = cov.held
    cdef double* root = work
    for i in range(size):
        scatter[i * size + i] += prior_weight(cov, i)
    cdef double power = count + prior_power(cov) - 2 * (size - held)  # the rest integrated out
    if not draw_correlations(stream, cov.value, scatter, held, size, power, work):
        return False
    if held == size:
        return True
    if not draw_inverse_wishart_cholesky(stream, scatter, cov.df + count, work, size):
        return False
    if held:
        # The draw's regression of the free part on the held part, and its residual covariance,
        # are independent of its held block. So keep them, and put the correlations in its place.
        for i in range(held):
            copy(root + i * held, scatter + i * size, held)
        for i in range(held, size):
            solve_lower_transposed(root, scatter + i * size, held)
        for i in range(held):
            copy(root + i * held, cov.value + i * size, held)
        if not cholesky(root, held):
            return False
        for i in range(held, size):
            for j in range(held):
                scatter[i * size + j] = dot_down(scatter + i * size, root, j, held)
        for i in range(held):
            copy(scatter + i * size, root + i * held, held)
    multiply_cholesky(cov.value, scatter, size)
    for i in range(held):
        cov.value[i * size + i] = 1
    return True


cdef inline double dot_down(
    const double* x, const double* root, Py_ssize_t column, Py_ssize_t n
) noexcept nogil:
    cdef double value = 0
    cdef Py_ssize_t k
    for k in range(column, n):
        value += x[k] * root[k * n + column]
    return value

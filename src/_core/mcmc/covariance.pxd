# A covariance matrix, its prior, and its update given zero-mean normal vectors. Some variances may
# be fixed at one, as a probit's are. Those come first in the matrix.
#
# The prior is of one of two kinds. With a `concentration` of zero, it is an inverse Wishart whose
# diagonal scale may itself be random:
#
#   cov | scale ~ inverse Wishart(df, diag(scale))
#   rate[j] = inf   scale[j] is a constant: the plain inverse Wishart
#   rate[j] > 0     scale[j] ~ Gamma(1/2, rate[j]), so that sd j is half-t (Huang and Wand 2013)
#   rate[j] = 0     variance j is fixed at one. Its correlations are those of an inverse Wishart
#                   draw that is then normalised, and scale[j] is an auxiliary variable: one over
#                   the variance before normalising (Barnard, McCulloch and Meng 2000)
#
# Otherwise it is an LKJ prior (Lewandowski, Kurowicka and Joe 2009), with independent sds:
#
#   correlations R  have density |R|^(concentration - 1) exp(-barrier tr(R^-1))
#   sd j            is half-t(df, scale[j]), or is fixed at one where rate[j] = 0
#   barrier         keeps R away from singular matrices
#
# A sweep calls `draw_prior_scales`, and then `draw_covariance` with the vectors' scatter matrix
# (the sum of their outer products). What has a conjugate distribution is drawn from it exactly. The
# rest takes the slice steps of correlation.pxd:
#
#   inverse Wishart   slice steps on the correlations among the fixed-variance variables, and an
#                     exact draw of all else
#   LKJ               slice steps on all the correlations, and then on each sd that is not fixed

from libc.math cimport INFINITY, log, log1p, sqrt

from arrays cimport as_doubles
from linalg.small_matrix cimport (
    add_scaled, cholesky, clear, copy, dot, draw_inverse_wishart_cholesky, invert, mirror_lower,
    multiply_cholesky, solve_lower_transposed,
)
from mcmc.correlation cimport draw_correlations, slice_sd_divisor, update_correlation_row
from mktbayes_random cimport Stream, gamma


cdef struct Covariance:
    Py_ssize_t size
    Py_ssize_t n_fixed  # how many variances are fixed at one
    double df, concentration, barrier
    const double* rate  # size
    double* scale  # state: size
    double* value  # state: size x size


cdef inline Covariance open_covariance(object prior, object state, str name) except *:
    """Points into `prior`, a CovariancePrior, and into state[name] and state[name + "_scale"]."""
    cdef Covariance cov
    cov.size = prior.rate.size
    cov.n_fixed = (prior.rate == 0).sum()
    cov.df = prior.df
    cov.concentration = prior.concentration
    cov.barrier = prior.barrier
    cov.rate = as_doubles(prior.rate, cov.size)
    cov.scale = as_doubles(state[name + "_scale"], cov.size)
    cov.value = as_doubles(state[name], cov.size * cov.size)
    return cov


cdef inline Py_ssize_t covariance_work(Py_ssize_t size) noexcept nogil:
    """How many doubles of `work` are enough for any function of this file."""
    return 5 * size * (size + 1)


cdef inline bint find_precision(const Covariance* cov, double* out, double* work) noexcept nogil:
    """Writes cov's inverse. Returns False if cov is not positive definite. work: size * size."""
    copy(out, cov.value, cov.size * cov.size)
    return invert(out, work, cov.size)


# As a density of the matrix's elements, both priors have a factor of the same form as the normal
# likelihood: |cov|^(-power / 2) exp(-tr(W cov^-1) / 2), for a diagonal W of weights. So the prior
# adds `prior_power` to the number of observations, and `prior_weight` to the scatter's diagonal.

cdef inline double prior_power(const Covariance* cov) noexcept nogil:
    return 2 * (1 - cov.concentration) if cov.concentration else cov.df + cov.size + 1


cdef inline double prior_weight(const Covariance* cov, Py_ssize_t j) noexcept nogil:
    return 2 * cov.barrier * cov.value[j * cov.size + j] if cov.concentration else cov.scale[j]


cdef inline double find_log_prior(
    const Covariance* cov, double* precision, double* gradient, double* work
) noexcept nogil:
    """The log prior density of the elements that are not fixed, given `scale`, up to a constant.

    Also writes cov's inverse and `gradient`, both size x size: a small symmetric change in cov
    changes the log density by tr(gradient change) / 2. work: size * size.
    """
    cdef Py_ssize_t size = cov.size, i, j
    cdef double power = prior_power(cov), density = 0, variance, weight, t_scale, variance_power
    cdef const double* row
    if not find_precision(cov, precision, work):
        return -INFINITY
    clear(gradient, size * size)
    add_scaled(gradient, -power, precision, size * size)
    for j in range(size):
        variance, weight, row = cov.value[j * size + j], prior_weight(cov, j), precision + j * size
        # `invert` left the inverse Cholesky factor in `work`, which gives the log determinant.
        density += power * log(work[j * size + j]) - weight * row[j] / 2
        for i in range(size):
            add_scaled(gradient + i * size, weight * row[i], row, size)
        if cov.concentration and j >= cov.n_fixed:
            # The sd's half-t, and the Jacobian from sds and correlations to the matrix's elements.
            t_scale, variance_power = cov.df * cov.scale[j] * cov.scale[j], power - size
            density += (
                variance_power * log(variance) - (cov.df + 1) * log1p(variance / t_scale)
            ) / 2
            gradient[j * size + j] += (
                variance_power / variance - (cov.df + 1) / (t_scale + variance)
                - 2 * cov.barrier * row[j]
            )
    return density


cdef inline void draw_prior_scales(
    Stream* stream, Covariance* cov, const double* precision
) noexcept nogil:
    """Draws an inverse Wishart's random scales from their gammas, given cov's inverse."""
    cdef Py_ssize_t j
    cdef double shape
    for j in range(cov.size):
        if cov.rate[j] < INFINITY and not cov.concentration:
            shape = cov.df / 2 + (0.5 if cov.rate[j] > 0 else 0)
            cov.scale[j] = gamma(stream, shape) / (cov.rate[j] + precision[j * cov.size + j] / 2)


cdef inline bint draw_covariance(
    Stream* stream, Covariance* cov, double* scatter, double count, double* work
) noexcept nogil:
    """Updates cov given `count` zero-mean normal vectors. Returns False after a bad number.

    scatter: size x size. Only its lower triangle is read, and all of it is overwritten.
    """
    mirror_lower(scatter, cov.size)
    if cov.concentration:
        return draw_under_lkj(stream, cov, scatter, count, work)
    return draw_under_wishart(stream, cov, scatter, count, work)


cdef inline bint overrelax_correlation_row(
    Stream* stream, Covariance* cov, const double* scatter, double count, Py_ssize_t row,
    double* work,
) noexcept nogil:
    """An over-relaxed update of one row, where all variances are fixed at one.

    `scatter` must have both triangles filled, and is not changed.
    """
    cdef Py_ssize_t size = cov.size, j
    copy(work, scatter, size * size)
    for j in range(size):
        work[j * size + j] += prior_weight(cov, j)
    return update_correlation_row(
        stream, cov.value, work, size, size, count + prior_power(cov), row, True, work + size * size
    )


cdef inline bint draw_under_lkj(
    Stream* stream, Covariance* cov, double* scatter, double count, double* work
) noexcept nogil:
    """Updates the correlations given the sds, and then each free sd given all else."""
    cdef Py_ssize_t i, j, size = cov.size
    cdef double* sd = work
    cdef double* inverse = sd + size
    cdef double square, factor
    # Standardise: until the last loop, cov.value is a correlation matrix.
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
    if cov.n_fixed == size:
        return True

    # The barrier does not depend on the sds, so it leaves the scatter again.
    for i in range(size):
        scatter[i * size + i] -= prior_weight(cov, i)
    if not find_precision(cov, inverse, inverse + size * size):
        return False
    for j in range(cov.n_fixed, size):
        square = inverse[j * size + j] * scatter[j * size + j]
        factor = slice_sd_divisor(
            stream, count, square, dot(inverse + j * size, scatter + j * size, size) - square,
            cov.df, sd[j] / cov.scale[j],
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
    """Updates the correlations among the fixed-variance variables, then draws the rest exactly.

    Under an inverse Wishart, the regression of the other variables on those, and its residual
    covariance, are independent of the fixed-variance block. So the block is updated with them
    integrated out, and they are taken from an unconstrained draw of the whole matrix.
    """
    cdef Py_ssize_t i, j, size = cov.size, n_fixed = cov.n_fixed
    cdef double* chol = work
    for i in range(size):
        scatter[i * size + i] += prior_weight(cov, i)
    # Each variable that is integrated out lowers the power by two.
    cdef double power = count + prior_power(cov) - 2 * (size - n_fixed)
    if not draw_correlations(stream, cov.value, scatter, n_fixed, size, power, work):
        return False
    if n_fixed == size:
        return True
    if not draw_inverse_wishart_cholesky(stream, scatter, cov.df + count, work, size):
        return False
    if n_fixed:
        # `scatter` is now the draw's Cholesky factor [A 0; B C]: the regression is B A^-1, and the
        # residual covariance C C'. With L the correlations' factor, make it [L 0; B A^-1 L C].
        for i in range(n_fixed):
            copy(chol + i * n_fixed, scatter + i * size, n_fixed)
        for i in range(n_fixed, size):
            solve_lower_transposed(chol, scatter + i * size, n_fixed)
        for i in range(n_fixed):
            copy(chol + i * n_fixed, cov.value + i * size, n_fixed)
        if not cholesky(chol, n_fixed):
            return False
        for i in range(n_fixed, size):
            for j in range(n_fixed):
                scatter[i * size + j] = dot_column(scatter + i * size, chol, j, n_fixed)
        for i in range(n_fixed):
            copy(scatter + i * size, chol + i * n_fixed, n_fixed)
    multiply_cholesky(cov.value, scatter, size)
    for i in range(n_fixed):
        cov.value[i * size + i] = 1
    return True


cdef inline double dot_column(
    const double* x, const double* chol, Py_ssize_t column, Py_ssize_t n
) noexcept nogil:
    """x times one column of an n x n lower triangular matrix."""
    cdef double value = 0
    cdef Py_ssize_t k
    for k in range(column, n):
        value += x[k] * chol[k * n + column]
    return value

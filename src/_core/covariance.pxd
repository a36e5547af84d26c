# A covariance matrix with an inverse Wishart prior whose diagonal scale may be random too.
#
#   cov | scale ~ inverse Wishart(df, diag(scale))
#   rate[j] = inf   scale[j] is fixed: the plain inverse Wishart
#   rate[j] > 0     scale[j] ~ Gamma(1/2, rate[j]): sd j is half-t (Huang and Wand 2013)
#   rate[j] = 0     variance j is held at one, and scale[j] stands for the variance that an inverse
#                   Wishart draw had before it was normalised (Barnard, McCulloch and Meng 2000)
#
# Variances held at one come first.

from libc.math cimport INFINITY, log, sqrt

from arrays cimport as_doubles
from small_matrix cimport (
    add_scaled, cholesky, copy, dot, draw_inverse_wishart_root, invert, mirror_lower, solve_root,
    solve_root_columns, solve_root_transposed, square_root_product,
)
from streams cimport Stream, exponential, gamma, uniform


cdef struct Covariance:
    Py_ssize_t size
    Py_ssize_t held  # how many variances are held at one
    double df
    const double* rate
    double* scale  # state
    double* value  # state, size x size


cdef inline Covariance open_covariance(object prior, object state, str name) except *:
    """`prior` has `df` and `rate`; `state` has `name` and `name`_scale."""
    cdef Covariance cov
    cov.size = prior.rate.size
    cov.held = (prior.rate == 0).sum()
    cov.df = prior.df
    cov.rate = as_doubles(prior.rate, cov.size)
    cov.scale = as_doubles(state[name + "_scale"], cov.size)
    cov.value = as_doubles(state[name], cov.size * cov.size)
    return cov


cdef inline Py_ssize_t covariance_work(Py_ssize_t size) noexcept nogil:
    return 5 * size * (size + 1)


cdef inline bint find_precision(const Covariance* cov, double* out, double* work) noexcept nogil:
    copy(out, cov.value, cov.size * cov.size)
    return invert(out, work, cov.size)


cdef inline void draw_prior_scales(
    Stream* stream, Covariance* cov, const double* precision
) noexcept nogil:
    cdef Py_ssize_t j
    cdef double shape
    for j in range(cov.size):
        if cov.rate[j] < INFINITY:
            shape = cov.df / 2 + (0.5 if cov.rate[j] > 0 else 0)
            cov.scale[j] = gamma(stream, shape) / (cov.rate[j] + precision[j * cov.size + j] / 2)


cdef inline bint draw_covariance(
    Stream* stream, Covariance* cov, double* scatter, double count, double* work
) noexcept nogil:
    """Updates cov given `count` zero-mean vectors. Overwrites their scatter (a lower triangle)."""
    cdef Py_ssize_t i, j, size = cov.size, held = cov.held
    cdef double* root = work
    cdef double df = cov.df + count
    for i in range(size):
        scatter[i * size + i] += cov.scale[i]
    mirror_lower(scatter, size)
    if held > 1 and not draw_correlations(stream, cov, scatter, df - size + 2 * held + 1, work):
        return False
    if held == size:
        return True
    if not draw_inverse_wishart_root(stream, scatter, df, work, size):
        return False
    if held:
        # The draw's regression of the free part on the held part, and its residual covariance,
        # are independent of its held block. So keep them, and put the correlations in its place.
        for i in range(held):
            copy(root + i * held, scatter + i * size, held)
        for i in range(held, size):
            solve_root_transposed(root, scatter + i * size, held)
        for i in range(held):
            copy(root + i * held, cov.value + i * size, held)
        if not cholesky(root, held):
            return False
        for i in range(held, size):
            for j in range(held):
                scatter[i * size + j] = dot_down(scatter + i * size, root, j, held)
        for i in range(held):
            copy(scatter + i * size, root + i * held, held)
    square_root_product(cov.value, scatter, size)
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


cdef inline bint draw_correlations(
    Stream* stream, Covariance* cov, const double* scatter, double power, double* work
) noexcept nogil:
    """Updates the held block R, of density |R|^(-power / 2) exp(-tr(R^-1 scatter) / 2), by rows.

    Row j is a regression of variable j on the others, whitened. Its coefficients lie in the unit
    ball and are nearly independent, so a slice step on each comes close to a fresh draw.
    """
    cdef Py_ssize_t size = cov.size, n = cov.held - 1, i, j, k, other
    cdef double* root = work
    cdef double* gram = root + n * n
    cdef double* weight = gram + n * n
    cdef double* slope = weight + n  # the others' products with the residual
    cdef double residual, unexplained, step
    for j in range(n + 1):
        for i in range(n):
            other = i + (i >= j)
            weight[i] = cov.value[j * size + other]
            slope[i] = scatter[j * size + other]
            for k in range(n):
                root[i * n + k] = cov.value[other * size + k + (k >= j)]
                gram[i * n + k] = scatter[other * size + k + (k >= j)]
        if not cholesky(root, n):
            return False
        solve_root(root, weight, n)
        solve_root(root, slope, n)
        solve_root_columns(root, gram, n, n)
        for i in range(n):
            for k in range(i):
                gram[i * n + k], gram[k * n + i] = gram[k * n + i], gram[i * n + k]
        solve_root_columns(root, gram, n, n)

        residual = scatter[j * size + j] - dot(weight, slope, n)
        for i in range(n):
            slope[i] -= dot(gram + i * n, weight, n)
        residual -= dot(weight, slope, n)
        unexplained = 1 - dot(weight, weight, n)
        if not (0 < residual < INFINITY and unexplained > 0):
            return False
        for i in range(n):
            step = slice_weight(
                stream, weight[i], unexplained, residual, slope[i], gram[i * n + i], power
            )
            residual += step * (step * gram[i * n + i] - 2 * slope[i])
            unexplained -= step * (step + 2 * weight[i])
            weight[i] += step
            add_scaled(slope, -step, gram + i * n, n)

        for i in range(n):
            other = i + (i >= j)
            cov.value[j * size + other] = dot(root + i * n, weight, i + 1)
            cov.value[other * size + j] = cov.value[j * size + other]
    return True


cdef inline double slice_weight(
    Stream* stream, double weight, double unexplained, double residual, double slope,
    double curvature, double power,
) noexcept nogil:
    """The change in one coefficient, by a slice step that shrinks from all that the ball allows."""
    cdef double ceiling = power * log(unexplained) + residual / unexplained
    cdef double radius = sqrt(unexplained + weight * weight)
    cdef double low = -radius - weight, high = radius - weight, step, left
    cdef int _attempt
    ceiling += 2 * exponential(stream)
    for _attempt in range(200):
        step = low + (high - low) * uniform(stream)
        left = unexplained - step * (step + 2 * weight)
        if left > 0 and (
            power * log(left) + (residual + step * (step * curvature - 2 * slope)) / left <= ceiling
        ):
            return step
        if step < 0:
            low = step
        else:
            high = step
    return 0

# Slice steps on a covariance matrix split into correlations and standard deviations. They read a
# scatter matrix, so their cost does not grow with the data.

from libc.math cimport INFINITY, exp, log, log1p, sqrt

from linalg.small_matrix cimport add_scaled, cholesky, dot, solve_lower, solve_lower_columns
from mktbayes_random cimport Stream, exponential, uniform


cdef enum:
    MOST_SHRINKS = 200  # far more than a finite density needs, so that no number can hang a chain
    FRESH_WEIGHTS = 10  # among reflections, one step in this many is a slice step


cdef inline bint draw_correlations(
    Stream* stream, double* corr, const double* scatter, Py_ssize_t size, Py_ssize_t stride,
    double power, double* work,
) noexcept nogil:
    """Updates R, of density |R|^(-power / 2) exp(-tr(R^-1 scatter) / 2), a row at a time.

    Row j is a regression of variable j on the others, whitened. Its weights lie in the unit ball
    and are nearly independent, so a slice step on each comes close to a fresh draw of the row.
    Both matrices are whole, with rows `stride` apart. work: 2 * size * size.
    """
    cdef Py_ssize_t j
    for j in range(size):
        if not update_row(stream, corr, scatter, size, stride, power, j, False, work):
            return False
    return True


cdef inline bint update_row(
    Stream* stream, double* corr, const double* scatter, Py_ssize_t size, Py_ssize_t stride,
    double power, Py_ssize_t j, bint reflected, double* work,
) noexcept nogil:
    cdef Py_ssize_t n = size - 1, i, k, other
    cdef double* root = work
    cdef double* gram = root + n * n
    cdef double* weight = gram + n * n
    cdef double* slope = weight + n  # the others' products with the residual
    cdef double residual, unexplained, step
    if n == 0:
        return True
    for i in range(n):
        other = i + (i >= j)
        weight[i] = corr[j * stride + other]
        slope[i] = scatter[j * stride + other]
        for k in range(n):
            root[i * n + k] = corr[other * stride + k + (k >= j)]
            gram[i * n + k] = scatter[other * stride + k + (k >= j)]
    if not cholesky(root, n):
        return False
    solve_lower(root, weight, n)
    solve_lower(root, slope, n)
    solve_lower_columns(root, gram, n, n)
    for i in range(n):
        for k in range(i):
            gram[i * n + k], gram[k * n + i] = gram[k * n + i], gram[i * n + k]
    solve_lower_columns(root, gram, n, n)

    residual = scatter[j * stride + j] - dot(weight, slope, n)
    for i in range(n):
        slope[i] -= dot(gram + i * n, weight, n)
    residual -= dot(weight, slope, n)
    unexplained = 1 - dot(weight, weight, n)
    if not (0 < residual < INFINITY and unexplained > 0):
        return False
    for i in range(n):
        if reflected and uniform(stream) * FRESH_WEIGHTS > 1:
            step = reflect_weight(
                stream, weight[i], unexplained, residual, slope[i], gram[i * n + i], power
            )
        else:
            step = slice_weight(
                stream, weight[i], unexplained, residual, slope[i], gram[i * n + i], power
            )
        residual += step * (step * gram[i * n + i] - 2 * slope[i])
        unexplained -= step * (step + 2 * weight[i])
        weight[i] += step
        add_scaled(slope, -step, gram + i * n, n)

    for i in range(n):
        other = i + (i >= j)
        corr[j * stride + other] = dot(root + i * n, weight, i + 1)
        corr[other * stride + j] = corr[j * stride + other]
    return True


cdef inline double reflect_weight(
    Stream* stream, double weight, double unexplained, double residual, double slope,
    double curvature, double power,
) noexcept nogil:
    """A Metropolis step to its mirror image in a guess at the mode, which must not depend on it.

    The guess is one scoring step from least squares.
    """
    cdef double mode = weight + slope / curvature
    cdef double left = unexplained + weight * weight - mode * mode
    if not left > 0:
        return 0
    mode -= mode * ((residual - slope * slope / curvature) / left - power) / (
        curvature + 2 * mode * mode * max(power, 0) / left
    )
    cdef double step = 2 * (mode - weight)
    left = unexplained - step * (step + 2 * weight)
    if left > 0 and (
        power * log(left / unexplained) + (residual + step * (step * curvature - 2 * slope)) / left
        <= residual / unexplained + 2 * exponential(stream)
    ):
        return step
    return 0


cdef inline double slice_weight(
    Stream* stream, double weight, double unexplained, double residual, double slope,
    double curvature, double power,
) noexcept nogil:
    """The change in one weight. The window is some ten sd wide, and does not depend on it."""
    cdef double ceiling = power * log(unexplained) + residual / unexplained
    cdef double width = 10 * sqrt((unexplained + weight * weight) / max(power, 10))
    cdef double low = -width * uniform(stream), high = low + width, step, left
    cdef int _attempt
    ceiling += 2 * exponential(stream)
    for _attempt in range(MOST_SHRINKS):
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


cdef inline double slice_shrinkage(
    Stream* stream, double count, double own, double cross, double df, double ratio
) noexcept nogil:
    """A factor w to divide an sd by, under a half-t prior whose scale the sd is `ratio` times.

    The log likelihood is count log(w) - own w^2 / 2 - cross w.
    """
    cdef double spread = ratio * ratio / df
    cdef double floor = -own / 2 - cross - (df + 1) / 2 * log1p(spread) - exponential(stream)
    cdef double low = -2 * uniform(stream), high = low + 2, step, factor
    cdef int _attempt
    for _attempt in range(MOST_SHRINKS):
        step = low + (high - low) * uniform(stream)
        factor = exp(step)
        if floor <= (
            (count - 1) * step - factor * (own * factor / 2 + cross)
            - (df + 1) / 2 * log1p(spread / (factor * factor))
        ):
            return factor
        if step < 0:
            low = step
        else:
            high = step
    return 1

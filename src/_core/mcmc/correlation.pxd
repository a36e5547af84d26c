# Updates of a correlation matrix R, and of the standard deviations that go with it. covariance.pxd
# calls them. The Tobit's correlation step gets here from models/tobit/error_covariance.pxi.
#
# A correlation matrix has no conjugate prior, so it cannot be drawn in one piece. Given normal data
# with scatter matrix S (the sum of their outer products), and any prior of covariance.pxd, it has
# the density
#
#   p(R) proportional to |R|^(-power / 2) exp(-tr(R^-1 S) / 2),
#
# where `power` is the number of observations plus a term from the prior, which also adds to S's
# diagonal. The steps read only S, so their cost does not grow with the data.
#
# R is updated one row (and its column) at a time, given the other correlations:
#
# 1. Whiten the other variables by L, the Cholesky factor of their own correlation matrix.
# 2. Variable j is then a regression on them, with weights w = L^-1 (row j, less its diagonal) and
#    error variance 1 - w'w. R is positive definite exactly when w'w < 1. With RSS for the
#    regression's residual sum of squares, and up to a constant,
#
#      -2 log p(w) = power log(1 - w'w) + RSS(w) / (1 - w'w).
#
# 3. Update each weight in turn by a slice step (Neal 2003). Whitening leaves the weights nearly
#    independent, so one step on each comes close to a fresh draw of the row.
# 4. Set the row to L w.

from libc.math cimport INFINITY, exp, log, log1p, sqrt

from linalg.small_matrix cimport add_scaled, cholesky, dot, solve_lower, solve_lower_columns
from mktbayes_random cimport Stream, exponential, uniform


cdef enum:
    MAX_SHRINKS = 200  # far more than a finite density needs, so that no number can hang a chain
    SLICE_ONE_IN = 10  # one over-relaxed step in this many is replaced by a slice step


cdef inline bint draw_correlations(
    Stream* stream, double* corr, const double* scatter, Py_ssize_t size, Py_ssize_t stride,
    double power, double* work,
) noexcept nogil:
    """Updates every row of `corr` once. Returns False if it or `scatter` is degenerate.

    Both matrices are size x size, with both triangles filled and rows `stride` apart.
    work: 2 * size * size.
    """
    cdef Py_ssize_t j
    for j in range(size):
        if not update_correlation_row(stream, corr, scatter, size, stride, power, j, False, work):
            return False
    return True


cdef inline bint update_correlation_row(
    Stream* stream, double* corr, const double* scatter, Py_ssize_t size, Py_ssize_t stride,
    double power, Py_ssize_t j, bint overrelax, double* work,
) noexcept nogil:
    """Updates row and column j given the rest, by steps 1 to 4 above.

    With `overrelax`, most weights take `overrelax_weight`'s step in place of the slice step.
    """
    cdef Py_ssize_t n = size - 1, i, k, other
    cdef double* chol = work  # n x n: L
    cdef double* gram = chol + n * n  # n x n: the scatter of the whitened variables
    cdef double* weight = gram + n * n  # n: w
    cdef double* cross = weight + n  # n: the whitened variables' products with the residual
    cdef double rss, variance, step
    if n == 0:
        return True

    # Leave out variable j, and whiten the others. gram becomes L^-1 gram L^-T.
    for i in range(n):
        other = i + (i >= j)
        weight[i] = corr[j * stride + other]
        cross[i] = scatter[j * stride + other]
        for k in range(n):
            chol[i * n + k] = corr[other * stride + k + (k >= j)]
            gram[i * n + k] = scatter[other * stride + k + (k >= j)]
    if not cholesky(chol, n):
        return False
    solve_lower(chol, weight, n)
    solve_lower(chol, cross, n)
    solve_lower_columns(chol, gram, n, n)
    for i in range(n):
        for k in range(i):
            gram[i * n + k], gram[k * n + i] = gram[k * n + i], gram[i * n + k]
    solve_lower_columns(chol, gram, n, n)

    # So far `cross` has the products with variable j itself. Take off the fitted values.
    rss = scatter[j * stride + j] - dot(weight, cross, n)
    for i in range(n):
        cross[i] -= dot(gram + i * n, weight, n)
    rss -= dot(weight, cross, n)
    variance = 1 - dot(weight, weight, n)
    if not (0 < rss < INFINITY and variance > 0):
        return False

    # Move each weight, and keep the regression's sums up to date.
    for i in range(n):
        if overrelax and uniform(stream) * SLICE_ONE_IN > 1:
            step = overrelax_weight(
                stream, weight[i], variance, rss, cross[i], gram[i * n + i], power
            )
        else:
            step = slice_weight(stream, weight[i], variance, rss, cross[i], gram[i * n + i], power)
        rss += step * (step * gram[i * n + i] - 2 * cross[i])
        variance -= step * (step + 2 * weight[i])
        weight[i] += step
        add_scaled(cross, -step, gram + i * n, n)

    for i in range(n):
        other = i + (i >= j)
        corr[j * stride + other] = dot(chol + i * n, weight, i + 1)
        corr[other * stride + j] = corr[j * stride + other]
    return True


cdef inline double overrelax_weight(
    Stream* stream, double weight, double variance, double rss, double cross,
    double square, double power,
) noexcept nogil:
    """The change in one weight, by an over-relaxed Metropolis step. Arguments as `slice_weight`.

    It proposes the weight's mirror image about an estimate of its conditional mode: one scoring
    step from least squares. That estimate must not depend on the weight's current value. The
    reflection is then its own inverse, and is accepted by the ratio of the densities alone.
    """
    cdef double mode = weight + cross / square  # least squares, given the other weights
    cdef double new_variance = variance + weight * weight - mode * mode
    if not new_variance > 0:
        return 0
    mode -= mode * ((rss - cross * cross / square) / new_variance - power) / (
        square + 2 * mode * mode * max(power, 0) / new_variance
    )
    cdef double step = 2 * (mode - weight)
    new_variance = variance - step * (step + 2 * weight)
    if new_variance > 0 and (
        power * log(new_variance / variance)
        + (rss + step * (step * square - 2 * cross)) / new_variance
        <= rss / variance + 2 * exponential(stream)
    ):
        return step
    return 0


cdef inline double slice_weight(
    Stream* stream, double weight, double variance, double rss, double cross,
    double square, double power,
) noexcept nogil:
    """The change in one weight, by a slice step that shrinks its interval but never steps out.

    `variance` is 1 - w'w. `square` is the sum of squares of the weight's whitened variable, and
    `cross` its sum of products with the residual. The interval starts about ten posterior sd wide.
    For the step to be valid, that width must not depend on the weight's current value.
    """
    # The slice is where -2 log p is at most `level`.
    cdef double level = power * log(variance) + rss / variance
    cdef double width = 10 * sqrt((variance + weight * weight) / max(power, 10))
    cdef double low = -width * uniform(stream), high = low + width, step, new_variance
    cdef int _attempt
    level += 2 * exponential(stream)
    for _attempt in range(MAX_SHRINKS):
        step = low + (high - low) * uniform(stream)
        new_variance = variance - step * (step + 2 * weight)
        if new_variance > 0 and (
            power * log(new_variance) + (rss + step * (step * square - 2 * cross)) / new_variance
            <= level
        ):
            return step
        if step < 0:
            low = step
        else:
            high = step
    return 0


cdef inline double slice_sd_divisor(
    Stream* stream, double count, double square, double cross, double df, double ratio
) noexcept nogil:
    """A factor f to divide one sd by, from a slice step on log(f) with an interval of width 2.

    The log likelihood is count log(f) - square f^2 / 2 - cross f. The sd has a half-t prior with
    `df` degrees of freedom, and is now `ratio` times that prior's scale.
    """
    cdef double t_term = ratio * ratio / df
    cdef double level = -square / 2 - cross - (df + 1) / 2 * log1p(t_term) - exponential(stream)
    cdef double low = -2 * uniform(stream), high = low + 2, step, factor
    cdef int _attempt
    for _attempt in range(MAX_SHRINKS):
        step = low + (high - low) * uniform(stream)
        factor = exp(step)
        if level <= (  # count - 1, not count: the Jacobian of working in logs
            (count - 1) * step - factor * (square * factor / 2 + cross)
            - (df + 1) / 2 * log1p(t_term / (factor * factor))
        ):
            return factor
        if step < 0:
            low = step
        else:
            high = step
    return 1

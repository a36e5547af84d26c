# A sampler for any smooth density of a few free coordinates: slice steps along the columns of a
# root of its covariance, and independent proposals from a t of that shape. Warm-up learns the root.

from libc.math cimport INFINITY, exp, fabs, log, log1p, sqrt
from libc.stdint cimport int64_t

from linalg.small_matrix cimport cholesky, clear, copy, dot, solve_lower
from mktbayes_random cimport Stream, exponential, gamma, normal, uniform


cdef enum:
    MOST_STEPS_OUT = 24
    MOST_STEPS_IN = 200
    PROPOSALS = 4  # a sweep
    PROPOSAL_DF = 4
    FIRST_WINDOW = 40


cdef struct Target:
    void* model
    double (*log_density)(void* model, const double* point) noexcept nogil
    Py_ssize_t size


cdef struct SliceSampler:
    Target target
    Stream* stream
    double value  # the log density at the point
    double* point
    double* centre
    double* cholesky
    double* moments  # of this window, about the centre: the count, the sums, the products
    double* work  # size * (size + 2)


cdef inline void slice_along(
    const Target* target, Stream* stream, double* point, double* value, const double* direction,
    double* trial,
) noexcept nogil:
    """Neal's stepping out and shrinking. A NaN counts as outside the slice."""
    cdef double level = value[0] - exponential(stream), low = -uniform(stream), high = low + 1
    cdef int left = <int>(MOST_STEPS_OUT * uniform(stream)), right = MOST_STEPS_OUT - 1 - left, _
    cdef double step, found
    while left and at_step(target, point, direction, low, trial) > level:
        low, left = low - 1, left - 1
    while right and at_step(target, point, direction, high, trial) > level:
        high, right = high + 1, right - 1
    for _ in range(MOST_STEPS_IN):
        step = low + (high - low) * uniform(stream)
        found = at_step(target, point, direction, step, trial)
        if found > level:
            copy(point, trial, target.size)
            value[0] = found
            return
        if step < 0:
            low = step
        else:
            high = step


cdef inline double at_step(
    const Target* target, const double* point, const double* direction, double step, double* trial
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(target.size):
        trial[i] = point[i] + step * direction[i]
    return target.log_density(target.model, trial)


cdef inline void slice_each_axis(SliceSampler* own) noexcept nogil:
    cdef Py_ssize_t n = own.target.size, axis, i
    for axis in range(n):
        for i in range(n):
            own.work[i] = 3 * own.cholesky[i * n + axis] if i >= axis else 0
        slice_along(&own.target, own.stream, own.point, &own.value, own.work, own.work + n)


cdef inline void propose_independently(
    SliceSampler* own, const double* centres, const double* roots, Py_ssize_t shapes
) noexcept nogil:
    """From an even mixture of t's. With a shape for each mode, this is what moves between them."""
    cdef Py_ssize_t n = own.target.size, shape, i
    cdef double* white = own.work
    cdef double* trial = own.work + n
    cdef double spread, value, weight
    cdef double current = own.value - log_mixture(own.point, centres, roots, shapes, n, white)
    cdef int _
    for _ in range(PROPOSALS):
        shape = min(<Py_ssize_t>(shapes * uniform(own.stream)), shapes - 1)
        spread = sqrt(PROPOSAL_DF / (2 * gamma(own.stream, PROPOSAL_DF / 2.0)))
        for i in range(n):
            white[i] = spread * normal(own.stream)
            trial[i] = centres[shape * n + i] + dot(roots + (shape * n + i) * n, white, i + 1)
        value = own.target.log_density(own.target.model, trial)
        weight = value - log_mixture(trial, centres, roots, shapes, n, white)
        if weight > current - exponential(own.stream):
            copy(own.point, trial, n)
            own.value, current = value, weight


cdef inline double log_mixture(
    const double* point, const double* centres, const double* roots, Py_ssize_t shapes,
    Py_ssize_t n, double* white,
) noexcept nogil:
    cdef double whole = -INFINITY, own
    cdef Py_ssize_t shape, i
    for shape in range(shapes):
        own = 0
        for i in range(n):
            white[i] = point[i] - centres[shape * n + i]
            own -= log(roots[(shape * n + i) * n + i])
        solve_lower(roots + shape * n * n, white, n)
        own -= (PROPOSAL_DF + n) / 2.0 * log1p(dot(white, white, n) / PROPOSAL_DF)
        whole = max(whole, own) + log1p(exp(-fabs(whole - own)))
    return whole


cdef inline void adapt_covariance(SliceSampler* own, int64_t sweep, int64_t tune) noexcept nogil:
    """Windows double in length, and the last ends with warm-up. `sweep` counts from 1."""
    cdef Py_ssize_t n = own.target.size, i, j
    cdef double* sums = own.moments + 1
    cdef double* products = sums + n
    cdef double* cov = own.work
    cdef int64_t end = tune
    own.moments[0] += 1
    for i in range(n):
        sums[i] += own.point[i] - own.centre[i]
        for j in range(i + 1):
            products[i * n + j] += (own.point[i] - own.centre[i]) * (own.point[j] - own.centre[j])
    while end > sweep:
        end //= 2
    cdef double count = own.moments[0]
    if end != sweep or count < FIRST_WINDOW + 2 * n:
        return
    for i in range(n):
        for j in range(i + 1):  # a little of the old shape keeps a short window from collapsing
            cov[i * n + j] = (products[i * n + j] - sums[i] * sums[j] / count) / count
            cov[i * n + j] += dot(own.cholesky + i * n, own.cholesky + j * n, j + 1) / count
    if cholesky(cov, n):
        for i in range(n):
            own.centre[i] += sums[i] / count
            copy(own.cholesky + i * n, cov + i * n, i + 1)
    clear(own.moments, 1 + n + n * n)

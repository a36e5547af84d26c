# An adaptive sampler for any smooth density of a few unconstrained parameters.
#
# Warm-up estimates the density's mean and covariance (`adapt_covariance`). Two steps use them:
# slice sampling along each column of the covariance's Cholesky factor (`slice_each_axis`), and
# Metropolis-Hastings with independent multivariate t proposals (`propose_independently`).
# A `point` is a vector of the n parameters.

from libc.math cimport INFINITY, exp, fabs, log, log1p, sqrt
from libc.stdint cimport int64_t

from linalg.small_matrix cimport cholesky, clear, copy, dot, solve_lower
from mktbayes_random cimport Stream, exponential, gamma, normal, uniform


cdef enum:
    MAX_STEPS_OUT = 24
    MAX_SHRINKAGES = 200
    PROPOSALS = 4  # in each call of propose_independently
    PROPOSAL_DF = 4
    MIN_WINDOW = 40  # an adaptation window needs this many draws, and two more for each parameter


cdef struct SliceTarget:
    void* model  # passed to log_density
    double (*log_density)(void* model, const double* point) noexcept nogil
    Py_ssize_t size  # n


cdef struct SliceSampler:
    SliceTarget target
    Stream* stream
    double log_density  # at `point`
    double* point  # n: the current draw
    double* centre  # n: the estimated mean
    double* cholesky  # n x n: the lower Cholesky factor of the estimated covariance
    double* moments  # of the window's draws less `centre`: count, n sums, n x n sums of products
    double* work  # n * (n + 2)


cdef inline void slice_along(
    const SliceTarget* target, Stream* stream, double* point, double* log_density,
    const double* direction, double* trial,
) noexcept nogil:
    """Updates `point` and its `log_density` along a line, by stepping out and shrinkage.

    This is the slice sampler of Neal (2003). The first interval is as long as `direction`, and a
    NaN density counts as outside the slice. `trial` is scratch for one point.
    """
    cdef double level = log_density[0] - exponential(stream), low = -uniform(stream), high = low + 1
    cdef int steps_down = <int>(MAX_STEPS_OUT * uniform(stream))
    cdef int steps_up = MAX_STEPS_OUT - 1 - steps_down, _
    cdef double step, trial_density
    while steps_down and density_along(target, point, direction, low, trial) > level:
        low, steps_down = low - 1, steps_down - 1
    while steps_up and density_along(target, point, direction, high, trial) > level:
        high, steps_up = high + 1, steps_up - 1
    for _ in range(MAX_SHRINKAGES):
        step = low + (high - low) * uniform(stream)
        trial_density = density_along(target, point, direction, step, trial)
        if trial_density > level:
            copy(point, trial, target.size)
            log_density[0] = trial_density
            return
        if step < 0:
            low = step
        else:
            high = step


cdef inline double slice_scalar(
    Stream* stream, double (*log_density)(void* model, const double* point) noexcept nogil,
    void* model, double point, double width,
) noexcept nogil:
    """One slice update of a single parameter. `width` is that of the first interval."""
    cdef SliceTarget target = SliceTarget(model, log_density, 1)
    cdef double density = log_density(model, &point), trial
    slice_along(&target, stream, &point, &density, &width, &trial)
    return point


cdef inline double density_along(
    const SliceTarget* target, const double* point, const double* direction, double step,
    double* trial,
) noexcept nogil:
    """Sets `trial` to point + step * direction, and returns the log density there."""
    cdef Py_ssize_t i
    for i in range(target.size):
        trial[i] = point[i] + step * direction[i]
    return target.log_density(target.model, trial)


cdef inline void slice_each_axis(SliceSampler* sampler) noexcept nogil:
    """One slice update along each column of the Cholesky factor.

    Along those directions the target is about uncorrelated, with unit standard deviations. Each
    first interval is three of them long.
    """
    cdef Py_ssize_t n = sampler.target.size, axis, i
    cdef double* direction = sampler.work
    for axis in range(n):
        for i in range(n):
            direction[i] = 3 * sampler.cholesky[i * n + axis] if i >= axis else 0
        slice_along(
            &sampler.target, sampler.stream, sampler.point, &sampler.log_density, direction,
            sampler.work + n,
        )


cdef inline void propose_independently(
    SliceSampler* sampler, const double* centres, const double* choleskys, Py_ssize_t n_components
) noexcept nogil:
    """Independence Metropolis-Hastings (Tierney 1994), from an equal mixture of multivariate t's.

    `centres` is component x n, and `choleskys` is component x n x n. With a component at each mode
    of the target, this step moves the chain between the modes.
    """
    cdef Py_ssize_t n = sampler.target.size, component, i
    cdef double* whitened = sampler.work
    cdef double* trial = sampler.work + n
    cdef double scale, trial_density, trial_weight
    # A weight is the log of the target's density over the proposal's.
    cdef double weight = sampler.log_density - log_t_mixture(
        sampler.point, centres, choleskys, n_components, n, whitened
    )
    cdef int _
    for _ in range(PROPOSALS):
        component = min(<Py_ssize_t>(n_components * uniform(sampler.stream)), n_components - 1)
        scale = sqrt(PROPOSAL_DF / (2 * gamma(sampler.stream, PROPOSAL_DF / 2.0)))
        for i in range(n):
            whitened[i] = scale * normal(sampler.stream)
            trial[i] = centres[component * n + i] + dot(
                choleskys + (component * n + i) * n, whitened, i + 1
            )
        trial_density = sampler.target.log_density(sampler.target.model, trial)
        trial_weight = trial_density - log_t_mixture(
            trial, centres, choleskys, n_components, n, whitened
        )
        if trial_weight > weight - exponential(sampler.stream):
            copy(sampler.point, trial, n)
            sampler.log_density, weight = trial_density, trial_weight


cdef inline double log_t_mixture(
    const double* point, const double* centres, const double* choleskys, Py_ssize_t n_components,
    Py_ssize_t n, double* whitened,
) noexcept nogil:
    """The proposal's log density, up to a constant. `whitened` is scratch for one point."""
    cdef double log_sum = -INFINITY, term
    cdef Py_ssize_t component, i
    for component in range(n_components):
        term = 0
        for i in range(n):
            whitened[i] = point[i] - centres[component * n + i]
            term -= log(choleskys[(component * n + i) * n + i])
        solve_lower(choleskys + component * n * n, whitened, n)
        term -= (PROPOSAL_DF + n) / 2.0 * log1p(dot(whitened, whitened, n) / PROPOSAL_DF)
        log_sum = max(log_sum, term) + log1p(exp(-fabs(log_sum - term)))
    return log_sum


cdef inline void adapt_covariance(
    SliceSampler* sampler, int64_t sweep, int64_t tune
) noexcept nogil:
    """Adds the draw to the window, at whose end the mean and covariance are estimated afresh.

    Windows end at sweeps ..., tune / 4, tune / 2 and tune, counted from 1. A window that is too
    short is joined to the next.
    """
    cdef Py_ssize_t n = sampler.target.size, i, j
    cdef const double* point = sampler.point
    cdef double* centre = sampler.centre
    cdef double* sums = sampler.moments + 1
    cdef double* products = sums + n
    cdef double* cov = sampler.work
    cdef int64_t window_end = tune
    sampler.moments[0] += 1
    for i in range(n):
        sums[i] += point[i] - centre[i]
        for j in range(i + 1):
            products[i * n + j] += (point[i] - centre[i]) * (point[j] - centre[j])
    while window_end > sweep:
        window_end //= 2
    cdef double count = sampler.moments[0]
    if window_end != sweep or count < MIN_WINDOW + 2 * n:
        return
    for i in range(n):
        for j in range(i + 1):
            cov[i * n + j] = (products[i * n + j] - sums[i] * sums[j] / count) / count
            # The old covariance, with the weight of one draw, keeps the new one from singularity.
            cov[i * n + j] += dot(sampler.cholesky + i * n, sampler.cholesky + j * n, j + 1) / count
    if cholesky(cov, n):
        for i in range(n):
            centre[i] += sums[i] / count
            copy(sampler.cholesky + i * n, cov + i * n, i + 1)
    clear(sampler.moments, 1 + n + n * n)

# Metropolis steps on a normal regression whose response is seen only in part, with the response
# integrated out. Filling it in instead ties each draw to the last.
#
#   response = free terms' coef + tied terms' coef + N(0, sd^2)
#   free coef ~ N(0, 1 / prior),  tied coef ~ N(0, sd^2 / prior),  scale / sd^2 ~ chi-squared(df)
#
# The tied terms and the sd are one row of a covariance matrix under an inverse Wishart. The steps
# work in Olsen's (1978) coordinates, (coef, 1) / sd, in which a Tobit's log likelihood is concave.
# Proposals follow the local gradient and curvature, so there is nothing to tune.

from libc.math cimport isfinite, log, sqrt

from mktbayes_random cimport Stream, exponential, uniform
from small_matrix cimport add_scaled, cholesky, copy, dot, solve_root, solve_root_transposed
from streams cimport fill_normal


cdef struct CoarseRegression:
    Py_ssize_t n_free, n_tied
    const double* prior
    double df, scale
    void* context
    # At a point: the log likelihood's curvature (a lower triangle; any semidefinite stand-in is
    # valid), its gradient and its value, in one run. NULL where it cannot be computed.
    const double* (*likelihood)(void* context, const double* point) noexcept nogil


cdef struct Site:
    double* point
    double* root  # of the curvature
    double* pull  # root^-1 gradient
    double density, log_root


cdef inline Py_ssize_t likelihood_size(Py_ssize_t n) noexcept nogil:
    return n * n + n + 1


cdef inline Py_ssize_t coarse_regression_work(Py_ssize_t n) noexcept nogil:
    return 2 * n * (n + 3)


cdef inline void update_coarse_regression(
    Stream* stream, const CoarseRegression* model, double* point, int steps, double* work
) noexcept nogil:
    cdef Py_ssize_t n = model.n_free + model.n_tied + 1, i, k
    cdef Site here = Site(work, work + n, work + n + n * n, 0, 0)
    work += n * (n + 2)
    cdef Site there = Site(work, work + n, work + n + n * n, 0, 0)
    cdef double* noise = work + n * (n + 2)
    cdef double* move = noise + n
    cdef double spread, drift, back, log_ratio
    cdef int _step
    copy(here.point, point, n)
    if not survey(model, &here):
        return  # no step leads to such a point either
    for _step in range(steps):
        # A drift of one is a fresh draw from the local normal. Less serves a skewed posterior.
        drift = min(1.0, 1.5 * uniform(stream))
        drift *= drift
        spread = sqrt(drift * (2 - drift))
        fill_normal(stream, noise, n)
        for i in range(n):
            move[i] = drift * here.pull[i] + spread * noise[i]
        solve_root_transposed(here.root, move, n)
        copy(there.point, here.point, n)
        add_scaled(there.point, 1, move, n)
        if not survey(model, &there):
            continue
        log_ratio = there.density - here.density + there.log_root - here.log_root
        log_ratio += dot(noise, noise, n) / 2
        for i in range(n):
            back = drift * there.pull[i]
            for k in range(i, n):
                back += there.root[k * n + i] * move[k]
            log_ratio -= back * back / (2 * spread * spread)
        if log_ratio > -exponential(stream):
            here, there = there, here
    copy(point, here.point, n)


cdef inline bint survey(const CoarseRegression* model, Site* site) noexcept nogil:
    """Finds the log posterior and its local normal. False if either is out of reach."""
    cdef Py_ssize_t n = model.n_free + model.n_tied + 1, last = n - 1, i
    cdef double sharpness = site.point[last], power = model.df - 1 - model.n_free, coef, prior
    cdef double* curvature = site.root
    cdef double* gradient = site.pull
    if not sharpness > 0:
        return False
    cdef const double* likelihood = model.likelihood(model.context, site.point)
    if likelihood == NULL:
        return False
    copy(curvature, likelihood, n * n + n)

    site.density = likelihood[n * n + n] + power * log(sharpness)
    site.density -= model.scale * sharpness * sharpness / 2
    gradient[last] += power / sharpness - model.scale * sharpness
    curvature[last * n + last] += model.df / (sharpness * sharpness) + model.scale
    for i in range(last):
        prior = model.prior[i]
        if i < model.n_free:
            prior /= sharpness * sharpness
            coef = site.point[i] / sharpness
            gradient[last] += prior * site.point[i] * coef
            curvature[last * n + i] -= prior * coef
            curvature[last * n + last] += prior * coef * coef
        site.density -= prior * site.point[i] * site.point[i] / 2
        gradient[i] -= prior * site.point[i]
        curvature[i * n + i] += prior

    if not cholesky(curvature, n):
        return False
    solve_root(curvature, gradient, n)
    site.log_root = 0
    for i in range(n):
        site.log_root += log(curvature[i * n + i])
    return isfinite(site.density + dot(gradient, gradient, n))

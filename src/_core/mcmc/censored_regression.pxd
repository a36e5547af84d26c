# Metropolis steps on a normal regression whose response is seen only in part, with the response
# integrated out. Filling it in instead ties each draw to the last.
#
#   response = free terms' coef + tied terms' coef + N(0, sd^2)
#   free coef ~ N(0, 1 / prior),  tied coef ~ N(0, sd^2 / prior),  scale / sd^2 ~ chi-squared(df)
#
# The tied terms and the sd are one row of a covariance matrix under an inverse Wishart. The steps
# work in Olsen's (1978) coordinates, (coef, 1) / sd, in which a Tobit's log likelihood is concave.

from libc.math cimport log

from linalg.small_matrix cimport copy
from mcmc.newton_metropolis cimport Target, quadratic_size, take_newton_steps
from mktbayes_random cimport Stream


cdef struct CensoredRegression:
    Py_ssize_t n_free, n_tied
    const double* prior
    double df, scale
    void* context
    # The log likelihood's survey at a point (newton_metropolis.pxd), or NULL if there is none.
    const double* (*likelihood)(void* context, const double* point) noexcept nogil


cdef inline void update_censored_regression(
    Stream* stream, CensoredRegression* model, double* point, int steps, double* work
) noexcept nogil:
    cdef Target target = Target(model.n_free + model.n_tied + 1, 1.5, model, survey_regression)
    take_newton_steps(stream, &target, point, steps, work)


cdef inline bint survey_regression(void* context, const double* point, double* out) noexcept nogil:
    cdef const CensoredRegression* model = <CensoredRegression*>context
    cdef Py_ssize_t n = model.n_free + model.n_tied + 1, last = n - 1, i
    cdef double sharpness = point[last], power = model.df - 1 - model.n_free, coef, prior
    cdef double* curvature = out
    cdef double* gradient = out + n * n
    cdef double* density = gradient + n
    if not sharpness > 0:
        return False
    cdef const double* likelihood = model.likelihood(model.context, point)
    if likelihood == NULL:
        return False
    copy(out, likelihood, quadratic_size(n))

    density[0] += power * log(sharpness) - model.scale * sharpness * sharpness / 2
    gradient[last] += power / sharpness - model.scale * sharpness
    curvature[last * n + last] += model.df / (sharpness * sharpness) + model.scale
    for i in range(last):
        prior = model.prior[i]
        if i < model.n_free:
            prior /= sharpness * sharpness
            coef = point[i] / sharpness
            gradient[last] += prior * point[i] * coef
            curvature[last * n + i] -= prior * coef
            curvature[last * n + last] += prior * coef * coef
        density[0] -= prior * point[i] * point[i] / 2
        gradient[i] -= prior * point[i]
        curvature[i * n + i] += prior
    return True

# Metropolis steps on the parameters of a normal regression whose response is censored, or otherwise
# observed only in part. The response is integrated out, because imputing it would make successive
# draws highly autocorrelated.
#
# The regression has two kinds of term. A *free* term's coefficient has a prior of its own, and a
# *tied* term's has one that scales with the error's sd:
#
#   response = free terms' coef + tied terms' coef + N(0, sd^2)
#   free coef ~ N(0, 1 / prior),  tied coef ~ N(0, sd^2 / prior),  scale / sd^2 ~ chi-squared(df)
#
# That is the prior which an inverse Wishart gives to the regression of one variable on the others.
# So the tied coefficients and the sd stand for one row of a covariance matrix.
#
# The steps are those of newton_metropolis.pxd. They work in Olsen's (1978) parameters, (free coef,
# tied coef, 1) / sd, in which a Tobit's log likelihood is concave. The caller supplies the
# likelihood in those parameters, and this file adds the prior.

from libc.math cimport log

from linalg.small_matrix cimport copy
from mcmc.newton_metropolis cimport NewtonTarget, quadratic_size, take_newton_steps
from mktbayes_random cimport Stream


cdef struct CensoredRegression:
    Py_ssize_t n_free, n_tied
    const double* prior  # n_free + n_tied precisions
    double df, scale
    void* context
    # The log likelihood's quadratic approximation at a point, or NULL if it cannot be evaluated.
    const double* (*likelihood)(void* context, const double* point) noexcept nogil


cdef inline void update_censored_regression(
    Stream* stream, CensoredRegression* model, double* point, int steps, double* work
) noexcept nogil:
    """Moves `point`, in Olsen's parameters. work: newton_work(n_free + n_tied + 1)."""
    cdef Py_ssize_t n = model.n_free + model.n_tied + 1
    cdef NewtonTarget target = NewtonTarget(n, 1.5, model, approximate_posterior)
    take_newton_steps(stream, &target, point, steps, work)


cdef inline bint approximate_posterior(
    void* context, const double* point, double* out
) noexcept nogil:
    """The log posterior's quadratic approximation: the likelihood's, plus the prior's."""
    cdef const CensoredRegression* model = <CensoredRegression*>context
    cdef Py_ssize_t n = model.n_free + model.n_tied + 1, last = n - 1, i
    cdef double inverse_sd = point[last], power = model.df - 1 - model.n_free, coef, prior
    cdef double* curvature = out
    cdef double* gradient = out + n * n
    cdef double* log_density = gradient + n
    if not inverse_sd > 0:
        return False
    cdef const double* likelihood = model.likelihood(model.context, point)
    if likelihood == NULL:
        return False
    copy(out, likelihood, quadratic_size(n))

    # The prior of 1 / sd. `power` includes the Jacobian of the free coefficients and may be
    # negative, so the curvature uses df in its place.
    log_density[0] += power * log(inverse_sd) - model.scale * inverse_sd * inverse_sd / 2
    gradient[last] += power / inverse_sd - model.scale * inverse_sd
    curvature[last * n + last] += model.df / (inverse_sd * inverse_sd) + model.scale
    for i in range(last):
        prior = model.prior[i]
        if i < model.n_free:
            # The prior is on point[i] / inverse_sd. Its curvature is the Gauss-Newton one.
            prior /= inverse_sd * inverse_sd
            coef = point[i] / inverse_sd
            gradient[last] += prior * point[i] * coef
            curvature[last * n + i] -= prior * coef
            curvature[last * n + last] += prior * coef * coef
        log_density[0] -= prior * point[i] * point[i] / 2
        gradient[i] -= prior * point[i]
        curvature[i * n + i] += prior
    return True

# The second level of a hierarchical regression: units' coefficients, normal around a population
# mean. It serves any model whose units have a normal likelihood in their coefficients.
#
#   coefficient j of a unit = its moderators' population[., j] + deviation[j]   for j < n_random
#                           = population[0, j]                                  for the others
#   deviation ~ N(0, block diagonal of one or more covariances)
#
# The first moderator is the constant. Units come in bundles, one to a lane, and a lane
# without a unit has zero for every moderator. `population` holds n_coef values for the constant,
# then n_random for each further moderator.
#
# The population and the deviations are strongly correlated in the posterior, so they are drawn
# jointly (Chib and Carlin 1999), given the covariances:
#
# 1. `integrate_units` finds each unit's likelihood of the population, with its deviations
#    integrated out.
# 2. `draw_population` draws the population from the product of those and its normal prior.
# 3. `draw_deviations` draws each unit's deviations given the population.
#
# unit_covariance.pxd then updates the covariances. Likelihoods are in canonical form: a precision P
# and a linear term b stand for exp(b'x - x'P x / 2).

from arrays cimport as_doubles, as_lanes, new_doubles, new_lanes
from linalg.lane_matrix cimport (
    SUBTRACT, add_scaled_lanes, cholesky_and_solve, draw_from_cholesky, plain, product,
    product_band, transposed,
)
from linalg.small_matrix cimport copy, dot, draw_from_sums
from mcmc.covariance cimport Covariance, find_precision
from mktbayes_random cimport Stream
from simd.lanes cimport lanes, prefetch_range, splat


cdef struct SecondLevel:
    Py_ssize_t n_units, n_bundles, n_coef, n_random, n_moderators, n_population
    const lanes* moderators  # bundle x moderator
    const double* prior_mean  # population
    const double* prior_precision  # population x population
    double* prior_linear_term  # population: the precision times the mean
    double* population  # state: n_population
    lanes* deviation  # state: bundle x random
    double* precision  # of the deviations: random x random
    lanes* likelihood  # random x bundle x (coef + 1): rows of the precision, then the linear term
    lanes* chol  # bundle x random x random: upper factor of the deviations' posterior precision


cdef inline SecondLevel open_second_level(
    object moderators, object prior_mean, object prior_precision, object state, Py_ssize_t n_coef,
    Py_ssize_t n_random, list owner,
) except *:
    """`moderators` is bundle x moderator x lane; `state` has `population` and `deviation`."""
    cdef SecondLevel level
    cdef Py_ssize_t i
    level.n_bundles, level.n_moderators, _lanes = moderators.shape
    level.n_units = int(moderators[:, 0].sum())
    level.n_coef = n_coef
    level.n_random = n_random
    level.n_population = n_coef + (level.n_moderators - 1) * n_random
    level.moderators = as_lanes(moderators, level.n_bundles * level.n_moderators)
    level.prior_precision = as_doubles(prior_precision, level.n_population * level.n_population)
    level.prior_mean = as_doubles(prior_mean, level.n_population)
    level.prior_linear_term = new_doubles(owner, level.n_population)
    for i in range(level.n_population):
        level.prior_linear_term[i] = dot(
            level.prior_precision + i * level.n_population, level.prior_mean, level.n_population
        )
    level.population = as_doubles(state["population"], level.n_population)
    level.deviation = as_lanes(state["deviation"], level.n_bundles * n_random)
    level.precision = new_doubles(owner, n_random * n_random)
    level.likelihood = new_lanes(owner, level.n_bundles * n_random * (n_coef + 1))
    level.chol = new_lanes(owner, level.n_bundles * n_random * n_random)
    return level


cdef inline Py_ssize_t population_start(
    const SecondLevel* level, Py_ssize_t moderator
) noexcept nogil:
    """Where a moderator's values start in `population`."""
    return level.n_coef + (moderator - 1) * level.n_random if moderator else 0


cdef inline double prior_gradient(const SecondLevel* level, Py_ssize_t i) noexcept nogil:
    """Of the population's log prior density, in coefficient i."""
    return level.prior_linear_term[i] - dot(
        level.prior_precision + i * level.n_population, level.population, level.n_population
    )


cdef inline void find_unit_means(
    const SecondLevel* level, Py_ssize_t bundle, lanes* out
) noexcept nogil:
    """Writes a bundle's n_coef coefficients, without their deviations."""
    cdef const lanes* moderators = level.moderators + bundle * level.n_moderators
    cdef const double* effect
    cdef Py_ssize_t j, m
    for j in range(level.n_coef):
        out[j] = splat(level.population[j])
    for m in range(1, level.n_moderators):
        effect = level.population + population_start(level, m)
        for j in range(level.n_random):
            out[j] = out[j] + moderators[m] * effect[j]


cdef inline void find_unit_coefficients(
    const SecondLevel* level, Py_ssize_t bundle, lanes* out
) noexcept nogil:
    find_unit_means(level, bundle, out)
    add_scaled_lanes(out, splat(1.0), level.deviation + bundle * level.n_random, level.n_random)


cdef inline bint set_unit_precision(
    SecondLevel* level, const Covariance* cov, Py_ssize_t first, double* work
) noexcept nogil:
    """Puts cov's inverse in the diagonal block of `precision` at `first`. work: 2 * cov.size^2."""
    cdef Py_ssize_t i
    if not find_precision(cov, work, work + cov.size * cov.size):
        return False
    for i in range(cov.size):
        copy(level.precision + (first + i) * level.n_random + first, work + i * cov.size, cov.size)
    return True


cdef inline int integrate_units(
    SecondLevel* level, Py_ssize_t bundle, lanes* likelihood, lanes* sums, lanes* work
) noexcept nogil:
    """Adds to `sums` a bundle's likelihood of the population, with its deviations integrated out.

    Stores what `draw_deviations` will need. Returns the lanes, as bits, that met a bad number.

    likelihood: coef x (coef + 1), the precision (both triangles) and the linear term. Overwritten.
    sums: population x (population + 1), a precision's lower triangle, then the linear term.
    work: random x (random + coef + 1).
    """
    cdef Py_ssize_t n = level.n_coef, random = level.n_random, width = random + n + 1
    cdef Py_ssize_t stride = level.n_population + 1, i, j, m, other, columns
    cdef const lanes* moderators = level.moderators + bundle * level.n_moderators
    cdef lanes* stored = level.likelihood + bundle * (n + 1)
    cdef lanes* chol = level.chol + bundle * random * random
    cdef lanes* whitened = work + random
    cdef lanes* row
    # Factor the deviations' posterior precision, and whiten the likelihood's random rows by it.
    for i in range(random):
        prefetch_range(stored + (i + 2) * level.n_bundles * (n + 1), n + 1)
        prefetch_range(chol + i * (random + 1), random - i)
        for j in range(random):
            work[i * width + j] = likelihood[i * (n + 1) + j] + level.precision[i * random + j]
        for j in range(n + 1):
            stored[i * level.n_bundles * (n + 1) + j] = likelihood[i * (n + 1) + j]
            whitened[i * width + j] = likelihood[i * (n + 1) + j]
    cdef int failed = cholesky_and_solve(work, random, width)
    for i in range(random):
        for j in range(i, random):
            chol[i * random + j] = work[i * width + j]

    # Integrating the deviations out leaves a Schur complement: the likelihood of the unit's means.
    product_band(
        SUBTRACT, likelihood, n + 1, transposed(whitened, width), whitened, width, n, n, random, 0
    )
    product(
        SUBTRACT, likelihood + n, n + 1, transposed(whitened, width), whitened + n, width,
        n, 1, random,
    )
    if level.n_moderators > 1:
        for i in range(random):
            for j in range(i + 1, n):
                likelihood[i * (n + 1) + j] = likelihood[j * (n + 1) + i]

    # The means are linear in the population, so each pair of moderators weights one block.
    for m in range(level.n_moderators):
        for i in range(random if m else n):
            row = sums + (population_start(level, m) + i) * stride
            for other in range(m + 1):
                columns = i + 1 if other == m else random if other else n
                add_scaled_lanes(
                    row + population_start(level, other), moderators[m] * moderators[other],
                    likelihood + i * (n + 1), columns,
                )
            row[stride - 1] = row[stride - 1] + moderators[m] * likelihood[i * (n + 1) + n]
    return failed


cdef inline bint draw_population(
    Stream* stream, SecondLevel* level, double* sums, double* work
) noexcept nogil:
    """A normal draw, given `integrate_units`' sums over all units, which it changes.

    work: as large as those.
    """
    cdef Py_ssize_t n = level.n_population, i
    for i in range(n):
        sums[i * (n + 1) + n] += level.prior_linear_term[i]
    copy(work, level.prior_precision, n * n)
    return draw_from_sums(stream, sums, work, level.population, n)


cdef inline void draw_deviations(
    Stream* stream, SecondLevel* level, Py_ssize_t bundle, lanes* work
) noexcept nogil:
    """Draws a bundle's deviations from their normal, given the population. work: coef.

    Changes the linear term in `level.likelihood` from the coefficients' to the deviations', which
    unit_covariance.pxd needs.
    """
    cdef Py_ssize_t n = level.n_coef, random = level.n_random, i
    cdef Py_ssize_t stride = level.n_bundles * (n + 1)
    cdef lanes* stored = level.likelihood + bundle * (n + 1)
    cdef const lanes* chol = level.chol + bundle * random * random
    cdef lanes* deviation = level.deviation + bundle * random
    cdef lanes present = level.moderators[bundle * level.n_moderators]
    find_unit_means(level, bundle, work)
    product(SUBTRACT, stored + n, stride, plain(stored, stride), work, 1, random, 1, n)
    for i in range(random):
        deviation[i] = stored[i * stride + n]
    draw_from_cholesky(stream, chol, deviation, present, work, random)

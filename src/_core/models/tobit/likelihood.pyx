"""An occasion's log likelihood given its household's coefficients: the density of its outcomes,
times the probability of its visits and absences given them.

That probability is of a normal orthant. The GHK simulator (Geweke, Hajivassiliou and Keane) finds
it, from quasi-random points that every draw shares. The least likely store goes first, which
lowers the simulator's error.
"""

from libc.math cimport INFINITY, log
from libc.stdint cimport int64_t

from arrays cimport as_doubles, as_int64, as_lanes, new_doubles, new_lanes
from linalg.small_matrix cimport cholesky, dot
from simd.lanes cimport LANES, at_least, choose, lanes, less, splat, total
from simd.special cimport INV_SQRT_2PI, find_quantiles, find_smaller_tails, signed_tail


cdef enum:
    POINT_VECTORS = 16  # vectors of lanes, of quasi-random points

POINTS = POINT_VECTORS * LANES


cdef struct Occasion:
    Py_ssize_t n_outcomes, size  # its observed equations, with the outcomes first
    int64_t* equation
    double* value  # an outcome's residual, or a utility's mean
    double* sign  # of a utility
    double* chol
    lanes* errors  # utility x point: standardised


def fill_log_likelihoods(first_row, store, sign, utility, residual, cov, points, out):
    """Fill `out`, which is occasion x draw.

    first_row: of each occasion, and then the number of rows.
    store, sign: by row. The sign is 1 for a visit, and otherwise -1.
    utility, residual: row x draw, the mean utility and the outcome less its mean.
    cov: draw x equation x equation, of the errors, with any outcomes first.
    points: store x POINTS, between 0 and 1, and aligned as lanes.
    """
    cdef Py_ssize_t occasions = len(out), draws = len(cov), size = cov.shape[1], rows = len(store)
    cdef Py_ssize_t stores = len(points), first_utility = size - stores, at, draw, row, j
    cdef const int64_t* first = as_int64(first_row, occasions + 1)
    cdef const int64_t* store_of = as_int64(store, rows)
    cdef const double* sign_of = as_doubles(sign, rows)
    cdef const double* means = as_doubles(utility, rows * draws)
    cdef const double* residuals = as_doubles(residual, rows * draws)
    cdef const double* covs = as_doubles(cov, draws * size * size)
    cdef const lanes* uniforms = as_lanes(points, stores * POINT_VECTORS)
    cdef double* logs = as_doubles(out, occasions * draws)
    cdef list owner = []
    cdef Occasion one = Occasion(
        0, 0, <int64_t*>new_doubles(owner, size), new_doubles(owner, size),
        new_doubles(owner, size), new_doubles(owner, size * size),
        new_lanes(owner, stores * POINT_VECTORS),
    )
    with nogil:
        for at in range(occasions):
            for draw in range(draws):
                one.size = 0
                for row in range(first[at], first[at + 1]):
                    if first_utility and sign_of[row] > 0:
                        one.equation[one.size] = store_of[row]
                        one.value[one.size] = residuals[row * draws + draw]
                        one.size += 1
                one.n_outcomes = one.size
                for row in range(first[at], first[at + 1]):
                    insert_utility(
                        &one, first_utility + store_of[row], means[row * draws + draw], sign_of[row]
                    )
                for row in range(one.size):
                    for j in range(one.size):
                        one.chol[row * one.size + j] = covs[
                            (draw * size + one.equation[row]) * size + one.equation[j]
                        ]
                logs[at * draws + draw] = log_likelihood(&one, uniforms)


cdef inline void insert_utility(
    Occasion* one, int64_t equation, double mean, double sign
) noexcept nogil:
    """Keeps the utilities in order of their probabilities."""
    cdef Py_ssize_t i = one.size
    while i > one.n_outcomes and one.sign[i - 1] * one.value[i - 1] > sign * mean:
        one.equation[i], one.sign[i] = one.equation[i - 1], one.sign[i - 1]
        one.value[i] = one.value[i - 1]
        i -= 1
    one.equation[i], one.value[i], one.sign[i] = equation, mean, sign
    one.size += 1


cdef double log_likelihood(Occasion* one, const lanes* uniforms) noexcept nogil:
    """`one.chol` holds the errors' covariance on entry."""
    cdef lanes weight[POINT_VECTORS]
    cdef lanes bound[POINT_VECTORS]
    cdef lanes tail[POINT_VECTORS]
    cdef Py_ssize_t n = one.size, outcomes = one.n_outcomes, i, j, k
    cdef double value = 0, mean, scale, average = 1
    cdef const double* row
    cdef lanes* error
    cdef lanes sums, probability, above
    if not cholesky(one.chol, n):
        return -INFINITY
    for i in range(outcomes):
        row = one.chol + i * n
        one.value[i] = (one.value[i] - dot(row, one.value, i)) / row[i]
        value += log(INV_SQRT_2PI / row[i]) - one.value[i] * one.value[i] / 2
    for k in range(POINT_VECTORS):
        weight[k] = splat(1.0)
    for i in range(outcomes, n):
        row, error = one.chol + i * n, one.errors + (i - outcomes) * POINT_VECTORS
        mean, scale = one.value[i] + dot(row, one.value, outcomes), one.sign[i] / row[i]
        for k in range(POINT_VECTORS):
            sums = splat(mean)
            for j in range(i - outcomes):
                sums += one.errors[j * POINT_VECTORS + k] * row[outcomes + j]
            bound[k] = sums * scale
        find_smaller_tails(bound, tail, POINT_VECTORS)
        sums = splat(0.0)
        for k in range(POINT_VECTORS):
            probability = choose(less(bound[k], splat(0.0)), tail[k], 1.0 - tail[k])
            weight[k] = weight[k] * (1 / average) * probability  # rescaled, against underflow
            sums += weight[k]
            above = probability * uniforms[(i - outcomes) * POINT_VECTORS + k]
            above = at_least(above, splat(1e-36))  # the least that `find_quantiles` takes
            error[k] = signed_tail(above, 1.0 - above)
        average = total(sums) / (POINT_VECTORS * LANES)
        value += log(average)
        if i < n - 1:
            find_quantiles(error, tail, POINT_VECTORS)
            for k in range(POINT_VECTORS):
                error[k] = error[k] * one.sign[i]
    return value

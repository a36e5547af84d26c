"""The Tobit's expected visits and spending, and their summaries over the draws.

A visit happens when utility + u > 0, for a standard normal u, so its probability is Phi(utility).
The outcome's error e is normal, and `error_cov` is cov(e, u). Given a visit, the expected spending
is

    outcome + error_cov phi(utility) / Phi(utility)         (Heckman, 1979), or
    exp(outcome) Phi(utility + error_cov) / Phi(utility)    if `logged`.

If `logged`, the caller has added var(e) / 2 to the mean `outcome`. Lanes hold consecutive draws.
"""

from libc.math cimport INFINITY, NAN, isnan
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from arrays cimport as_doubles, as_int64, as_lanes, new_lanes
from simd.lanes cimport LANES, at_least, at_most, both, choose, lanes, less, splat, total
from simd.order_statistics cimport find_central_interval
from simd.special cimport exp_lanes, factor_normal_cdf, inverse_mills_ratio, lower_tail_exponent


cdef enum:
    BATCH = 32  # vectors of lanes that are worked on at once
    TILE = 6  # rows that share each load of a coefficient's draws


cdef struct Group:
    Py_ssize_t n_rows, n_draws, n_vectors, n_stores, n_coefficients
    Py_ssize_t n_terms[2]  # the selection's, and the outcome's
    bint logged
    double offset
    const int64_t* unit  # row, sorted
    const int64_t* store  # row
    const double* terms[2]  # row x term
    const lanes* coef  # unit x coefficient x vector. Each equation's intercepts, then its slopes
    const lanes* slope_factor  # store x vector
    const lanes* error_cov  # store x vector
    lanes* linear  # equation x TILE x vector: the mean utility and outcome


cdef Group open_group(object rows, list owner) except *:
    """`rows` is a GroupOfRows of tobit/_postestimation/batches.py."""
    cdef Group group
    cdef Py_ssize_t n = len(rows.unit), vectors = rows.coef.shape[2] // LANES
    group.n_rows, group.n_draws, group.n_vectors = n, rows.n_draws, vectors
    group.n_stores, group.n_coefficients = len(rows.error_cov), rows.coef.shape[1]
    group.logged, group.offset = rows.logged, rows.offset
    group.unit, group.store = as_int64(rows.unit, n), as_int64(rows.store, n)
    for equation, terms in enumerate(rows.terms):
        group.n_terms[equation] = terms.shape[1]
        group.terms[equation] = as_doubles(terms, n * terms.shape[1])
    group.coef = as_lanes(rows.coef, len(rows.coef) * group.n_coefficients * vectors)
    group.slope_factor = as_lanes(rows.slope_factor, group.n_stores * vectors)
    group.error_cov = as_lanes(rows.error_cov, group.n_stores * vectors)
    group.linear = new_lanes(owner, 2 * TILE * vectors)
    return group


cdef Py_ssize_t find_linear_predictors(Group* group, Py_ssize_t first) noexcept nogil:
    """Fills group.linear for up to TILE rows of one unit, and returns how many they are."""
    cdef Py_ssize_t count = 1, n = group.n_vectors, equation, row, term, i
    cdef const int64_t* unit = group.unit + first
    while count < min(TILE, group.n_rows - first) and unit[count] == unit[0]:
        count += 1
    cdef const lanes* coef = group.coef + unit[0] * group.n_coefficients * n
    cdef const double* terms[TILE]
    cdef Py_ssize_t at_store[TILE]
    cdef lanes sums[TILE]
    cdef lanes slope
    cdef lanes* out
    for equation in range(2):
        out = group.linear + equation * TILE * n
        for row in range(TILE):  # spare rows repeat the last
            i = first + min(row, count - 1)
            terms[row] = group.terms[equation] + i * group.n_terms[equation]
            at_store[row] = group.store[i] * n
        for i in range(n):
            for row in range(TILE):
                sums[row] = splat(0.0)
            for term in range(group.n_terms[equation]):
                slope = coef[(group.n_stores + term) * n + i]
                for row in range(TILE):
                    sums[row] += slope * terms[row][term]
            for row in range(TILE):
                if not equation:
                    sums[row] *= group.slope_factor[at_store[row] + i]
                out[row * n + i] = sums[row] + coef[at_store[row] + i]
        coef += (group.n_stores + group.n_terms[equation]) * n
    return count


cdef void find_row(
    const Group* group, Py_ssize_t row, Py_ssize_t in_tile, lanes* probability, lanes* spend
) noexcept nogil:
    """A row's draws, before any offset is taken from the spending."""
    cdef Py_ssize_t n = group.n_vectors, i = 0
    while i < n:
        fill_batch(
            group.linear + in_tile * n + i, group.linear + (TILE + in_tile) * n + i,
            group.error_cov + group.store[row] * n + i, group.logged, probability + i, spend + i,
            min(BATCH, n - i),
        )
        i += BATCH


def summarise_rows(rows, double position, out):
    """Fills `out`, which is row x (probability, spend, revenue) x (mean, low, high).

    The intervals' ends lie at `position` from either end of the sorted draws. Spending is
    conditional on a visit, so in its mean each draw is weighted by its probability of one.
    """
    cdef list owner = []
    cdef Group group = open_group(rows, owner)
    cdef Py_ssize_t n = group.n_vectors, first = 0, count, row, i, quantity
    cdef double* summary = as_doubles(out, 9 * group.n_rows)
    cdef lanes* draws = new_lanes(owner, 3 * n)  # quantity x vector
    cdef lanes* work = new_lanes(owner, 3 * n + 2)
    cdef lanes* is_draw = new_lanes(owner, n)  # a mask
    cdef lanes visits, revenue
    with nogil:
        for i in range(group.n_draws):
            (<double*>is_draw)[i] = 1
        for i in range(n):
            is_draw[i] = less(splat(0.0), is_draw[i])
        while first < group.n_rows:
            count = find_linear_predictors(&group, first)
            for row in range(count):
                find_row(&group, first + row, row, draws, draws + n)
                visits = revenue = splat(0.0)
                for i in range(n):
                    draws[n + i] -= group.offset
                    draws[2 * n + i] = draws[i] * draws[n + i]
                    visits += both(is_draw[i], draws[i])
                    revenue += both(is_draw[i], draws[2 * n + i])
                summary[0] = total(visits) / group.n_draws
                summary[3] = total(revenue) / total(visits)
                summary[6] = summary[0] * summary[3]
                for quantity in range(3):
                    for i in range(group.n_draws, n * LANES):
                        (<double*>(draws + quantity * n))[i] = NAN
                    summary[1] = summary[2] = NAN
                    if not isnan(summary[0]):
                        find_central_interval(
                            draws + quantity * n, group.n_draws, position, work, summary + 1
                        )
                    summary += 3
            first += count


def add_revenues(rows, weights, bint given_visit, sums):
    """Adds each row's weight times its revenue, or its spending `given_visit`, with the offset in.

    `sums` is store x draw, padded as the coefficients are. The outcome must be logged.
    """
    cdef list owner = []
    cdef Group group = open_group(rows, owner)
    cdef Py_ssize_t n = group.n_vectors, first = 0, count, row, i
    cdef const double* weight = as_doubles(weights, group.n_rows)
    cdef lanes* by_store = <lanes*>as_lanes(sums, group.n_stores * n)
    cdef lanes* draws = new_lanes(owner, 3 * n)
    cdef lanes* out
    with nogil:
        while first < group.n_rows:
            count = find_linear_predictors(&group, first)
            for row in range(count):
                if given_visit:
                    find_row(&group, first + row, row, draws + n, draws)
                else:
                    find_revenue(&group, first + row, row, draws)
                out = by_store + group.store[first + row] * n
                for i in range(n):
                    out[i] += draws[i] * weight[first + row]
            first += count


cdef inline void find_revenue(
    const Group* group, Py_ssize_t row, Py_ssize_t in_tile, lanes* out
) noexcept nogil:
    """exp(outcome) Phi(utility + error_cov). `out` has twice its length of scratch after it."""
    cdef Py_ssize_t n = group.n_vectors, i
    cdef lanes* shifted = out + n
    for i in range(n):
        shifted[i] = group.linear[in_tile * n + i] + group.error_cov[group.store[row] * n + i]
    factor_normal_cdf(shifted, out, out + 2 * n, n)
    for i in range(n):
        out[i] *= exp_or_infinity(
            group.linear[(TILE + in_tile) * n + i] + lower_tail_exponent(shifted[i])
        )


def fill_expectations(utility, outcome, error_cov, bint logged, probability, spend):
    """Fill `probability` and `spend`, element by element. All five arrays have one size."""
    cdef Py_ssize_t n = utility.size, first = 0, count
    cdef double* arrays[5]
    cdef lanes buffers[5][BATCH]  # aligned copies, so that the arrays may have any length
    cdef int j
    for j, array in enumerate([utility, outcome, error_cov, probability, spend]):
        arrays[j] = as_doubles(array, n)
    with nogil:
        memset(buffers, 0, sizeof(buffers))
        while first < n:
            count = min(n - first, BATCH * LANES)
            for j in range(3):
                memcpy(buffers[j], arrays[j] + first, count * sizeof(double))
            fill_batch(buffers[0], buffers[1], buffers[2], logged, buffers[3], buffers[4], BATCH)
            for j in range(3, 5):
                memcpy(arrays[j] + first, buffers[j], count * sizeof(double))
            first += count


cdef inline void fill_batch(
    const lanes* utility, const lanes* outcome, const lanes* error_cov, bint logged,
    lanes* probability, lanes* spend, Py_ssize_t n,
) noexcept nogil:
    """The expectations, for up to BATCH vectors.

    Phi(x) is held as factor * exp(lower_tail_exponent(x)), so that the ratios keep their digits
    far in the left tail, where Phi itself underflows.
    """
    cdef lanes factor[2][BATCH]
    cdef lanes normal_kernel[2][BATCH]  # exp(-x^2 / 2)
    cdef lanes zero = splat(0.0), negative, mills, power
    cdef lanes shifted[BATCH]
    cdef Py_ssize_t i
    factor_normal_cdf(utility, factor[0], normal_kernel[0], n)
    for i in range(n):
        negative = less(utility[i], zero)
        probability[i] = factor[0][i] * choose(negative, normal_kernel[0][i], splat(1.0))
    if not logged:
        for i in range(n):
            mills = inverse_mills_ratio(utility[i], factor[0][i], normal_kernel[0][i])
            spend[i] = outcome[i] + error_cov[i] * mills
        return
    for i in range(n):
        shifted[i] = error_cov[i] + utility[i]
    factor_normal_cdf(shifted, factor[1], normal_kernel[1], n)
    for i in range(n):
        power = outcome[i] + (lower_tail_exponent(shifted[i]) - lower_tail_exponent(utility[i]))
        spend[i] = exp_or_infinity(power) * (factor[1][i] / factor[0][i])


cdef inline lanes exp_or_infinity(lanes x) noexcept nogil:
    return choose(
        less(x, splat(700.0)), exp_lanes(at_least(at_most(x, splat(700.0)), splat(-700.0))),
        splat(INFINITY),
    )

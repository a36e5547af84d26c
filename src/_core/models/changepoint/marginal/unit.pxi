# One unit at one point of the population's parameters.
#
# A row's *innovation* is the unit's weight * (target - regressors' values), where the regressors
# are whitened (errors/whitening.pxi). Less the period's skew it is the outcome's normal error.

cdef double LOG_SQRT_TWO_PI = 0.9189385332046727
cdef double LOG_ZERO = -1e300  # finite, so that differences of it are numbers

cdef enum:
    NODES = 8  # for a unit that has a weight; a multiple of LANES
    NODE_GROUPS = 2  # NODES / LANES


cdef struct Gap:
    double scale, carry


cdef struct Period:
    double weight, skew


cdef struct Noise:
    double undosed_precision  # of the outcome's error
    double dosed_precision  # of that error given the dose's
    double control  # its regression on the dose's error
    double dose_precision
    # An undosed row is censored with probability
    # Phi(-steepness * (index + dose level) - slope * outcome's error).
    double steepness, slope
    double df, mean_sd  # of the units' weights (errors/weights.pxi)


cdef struct Row:
    double scale, lag_scale  # of whitening, without the unit's weight
    double target, skew
    # The row's log density has the terms
    # innovation * (gradient + by_level * dose level - curvature * innovation / 2).
    double gradient, by_level, curvature
    double lag_product  # of its dose and the previous row's, both whitened, times the curvature
    # The quadratic for its log probability of censoring: log Phi and its derivatives at `probit`.
    double probit, log_cdf, hazard, bend


cdef struct Unit:
    # `linear` counts the effects and coefficients, `size` all the values, and `ages` the periods
    # from entry through the last dose.
    Py_ssize_t stages, random, linear, times, size, rows, ages, cells, nodes
    bint instruments, dose_level, robust
    const int64_t* fixed  # the delays, if they are given
    Noise noise
    const Gap* by_gap  # the first is for a unit's first row
    const Period* by_period
    const double* precision  # size x size, of the prior
    double* prior  # size + 1: its linear term, and then the mean times that
    const double* dose  # row
    const double* index  # row: the first stage's fitted value
    Row* row
    double* terms  # row x random, whitened
    int64_t* row_at  # age: the first dosed row that is at least so old, or else `rows`

    # See products.pxi.
    double* sums
    double* products
    double level_precision, level_gradient, constant
    int64_t* edge  # stage + 1: where each begins among the rows, in the current cell

    # See cells.pxi.
    double* delays  # cell x stage, with the last unused
    lanes* weight  # the nodes
    lanes* log_mass  # of each node: its weight in the quadrature, its prior and its Jacobian
    lanes* share  # cell x node: the log of its term in the sum, and later its share of the sum
    lanes* system
    lanes* time_mean  # size: of the response times within their intervals
    lanes* time_variance
    double* value  # size: a draw of the values, or their means


cdef int open_unit(Unit* unit, rows, list owner) except -1:
    cdef Py_ssize_t longest = (rows.first_row[1:] - rows.first_row[: len(rows.first_row) - 1]).max()
    unit.stages, unit.random, unit.times = rows.stages, rows.terms.shape[1], rows.times
    unit.instruments, unit.dose_level, unit.robust = rows.instruments, rows.dose_level, rows.robust
    unit.linear = unit.stages + unit.random
    unit.size = unit.linear + unit.dose_level + unit.times
    unit.fixed = as_int64(rows.delays, unit.stages - 1)
    unit.prior = new_doubles(owner, unit.size + 1)
    unit.row = <Row*>new_doubles(owner, longest * (sizeof(Row) // sizeof(double)))
    unit.terms = new_doubles(owner, longest * unit.random)
    unit.row_at = <int64_t*>new_doubles(owner, rows.age.max() + 2)
    unit.sums = new_doubles(owner, (longest + 1) * (unit.random + EXTRA_ROWS + 1))
    unit.products = new_doubles(owner, (unit.linear + EXTRA_ROWS) * (unit.linear + 1))
    unit.edge = <int64_t*>new_doubles(owner, unit.stages + 1)
    unit.delays = new_doubles(owner, (rows.most_cells + 1) * unit.stages)
    unit.weight, unit.log_mass = new_lanes(owner, NODE_GROUPS), new_lanes(owner, NODE_GROUPS)
    unit.share = new_lanes(owner, rows.most_cells * NODE_GROUPS)
    unit.system = new_lanes(owner, (unit.size + 1) * (unit.size + 1))
    unit.time_mean, unit.time_variance = new_lanes(owner, unit.size), new_lanes(owner, unit.size)
    unit.value = new_doubles(owner, unit.size)
    return 0


cdef void whiten_rows(
    Unit* unit, const double* terms, const double* residual, const int64_t* gap,
    const int64_t* period,
) noexcept nogil:
    """`residual` is the outcome less its common terms."""
    cdef Py_ssize_t n = unit.random, r, before, j
    cdef Row* row
    for r in range(unit.rows):
        row, before = unit.row + r, max(r - 1, 0)
        row.scale = unit.by_gap[gap[r]].scale * unit.by_period[period[r]].weight
        row.lag_scale = row.scale * unit.by_gap[gap[r]].carry
        row.skew = unit.by_period[period[r]].skew if r else 0
        row.target = (
            row.scale * residual[r] - row.lag_scale * residual[before]
            + unit.noise.mean_sd * row.skew
        )
        for j in range(n):
            unit.terms[r * n + j] = (
                row.scale * terms[r * n + j] - row.lag_scale * terms[before * n + j]
            )


cdef void find_ages(Unit* unit, const int64_t* age) noexcept nogil:
    """Fills `ages` and `row_at`."""
    cdef Py_ssize_t r
    unit.ages = 0
    for r in range(unit.rows):
        while unit.dose[r] > 0 and unit.ages <= age[r]:
            unit.row_at[unit.ages] = r
            unit.ages += 1
    unit.row_at[unit.ages] = unit.rows


cdef void set_prior_mean(Unit* unit, const double* mean) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(unit.size):
        unit.prior[i] = dot(unit.precision + i * unit.size, mean, unit.size)
    unit.prior[unit.size] = dot(unit.prior, mean, unit.size)

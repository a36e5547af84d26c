# The likelihood for store_move.pxi: one store's visits and outcomes, given the other stores'
# errors, with its utilities integrated out. It is that of a selection model (Heckman 1979).
#
# Let x hold an occasion's constant 1 and its residuals, with the store's utility set to zero. Take
# an error's row of the precision matrix, and divide it by the square root of its diagonal element.
# That `Row` times x is the error's distance from its conditional mean, in conditional sds. There
# are two:
#
#   a, the visit error's row, given all the other observed errors, the store's outcome among them:
#       the probability of the visit, or of its absence, is Phi(-sign * a'x)
#   b, the outcome error's row, from the precision with the visit error integrated out:
#       on a visit, the outcome's density is b[the outcome's position] * phi(b'x)
#
# All occasions of a pattern share a and b. So the value, gradient and curvature of each term are
# first summed over the occasions with respect to the row's weights, as in a probit or a linear
# regression. The chain rule then carries them over to the move's parameters, once for each segment.

cdef struct Pattern:
    # The workspace for one segment, whose occasions all have one pattern.
    Py_ssize_t used  # one past its last observed position
    Py_ssize_t* position_of  # by equation, or -1
    double* precision  # position x position: a copy, which `eliminate_row` changes
    double* shift  # by position: the proposed change in the intercept
    double* total  # the quadratic approximation in the move's parameters
    double* work


cdef struct Row:
    Py_ssize_t size
    double* weights  # the constant's, which carries the intercepts' shift, then each position's
    double* jacobian  # parameter x weight
    double* quadratic  # the quadratic approximation of its term, in the weights


cdef Py_ssize_t heckman_work(const Chain* chain) noexcept nogil:
    cdef Py_ssize_t m = chain.data.equations + 1, n = move_dimension(&chain.data)
    cdef Py_ssize_t doubles = 3 * quadratic_size(m) + quadratic_size(n) + 2 * m * (n + 3) + 2 * n
    return term_work(m) + doubles // LANES + 1


cdef inline Py_ssize_t term_work(Py_ssize_t m) noexcept nogil:
    return quadratic_size(m) + m + CHUNK * (m + 4)


cdef int add_segment_likelihood(
    void* context, Py_ssize_t segment, Stream* _stream, lanes* sums, lanes* work
) noexcept nogil:
    """Adds the quadratic approximation of a segment's log likelihood to lane 0 of `sums`."""
    cdef const Move* move = <Move*>context
    cdef const Data* data = &move.chain.data
    cdef Py_ssize_t size = data.equations, p = data.segment_pattern[segment], position = -1, i
    if data.equation_at[p * size + move.store] < 0:
        return 0  # these occasions have no row for the store
    cdef Pattern pattern = open_pattern(move, p, <double*>(work + term_work(size + 1)))
    if size > data.stores:
        position = pattern.position_of[data.stores + move.store]

    cdef Row visit = eliminate_row(move, &pattern, move.store), outcome
    approximate_visit_term(move, &visit, segment, work)
    add_term(move, &pattern, &visit)
    if position >= 0:  # the store was visited, and has an outcome
        outcome = eliminate_row(move, &pattern, position)
        approximate_outcome_term(move, &outcome, segment, 1 + position, work)
        add_term(move, &pattern, &outcome)
        add_selection_curvature(
            pattern.total, move.size, &visit, &outcome, 1 + position, pattern.work
        )
    for i in range(quadratic_size(move.size)):
        sums[i] += pack(pattern.total[i], 0, 0, 0)
    return 0


cdef inline void add_term(const Move* move, Pattern* pattern, Row* row) noexcept nogil:
    add_by_chain_rule(
        pattern.total, move.size, row.jacobian, row.quadratic, row.size, pattern.work
    )


cdef inline Pattern open_pattern(const Move* move, Py_ssize_t p, double* work) noexcept nogil:
    cdef const Data* data = &move.chain.data
    cdef Py_ssize_t size = data.equations, j
    cdef const int32_t* equation = data.equation_at + p * size
    cdef Pattern pattern
    pattern.used, pattern.position_of = positions_used(data, p), <Py_ssize_t*>work
    pattern.precision = work + size
    pattern.shift = pattern.precision + size * size
    pattern.total = pattern.shift + size
    pattern.work = pattern.total + quadratic_size(move.size)
    copy(pattern.precision, move.chain.pattern_precision + p * size * size, pattern.used * size)
    clear(pattern.total, quadratic_size(move.size))
    for j in range(size):
        pattern.position_of[j], pattern.shift[j] = -1, 0
    for j in range(pattern.used):
        if equation[j] >= 0:
            pattern.position_of[equation[j]], pattern.shift[j] = j, move.shift[equation[j]]
    return pattern


cdef Row eliminate_row(const Move* move, Pattern* pattern, Py_ssize_t position) noexcept nogil:
    """Returns an error's Row, and integrates that error out of `pattern.precision`.

    With a for the row, K for the precision and S for the covariance, the other errors' precision is
    K - aa', and the row's derivative is da = -(K - aa' / 2) dS a.
    """
    cdef Py_ssize_t size = move.chain.data.equations, used = pattern.used, m = used + 1, i, j, k
    cdef double* precision = pattern.precision
    cdef Row row = Row(m, pattern.work, pattern.work + m, pattern.work + m * (1 + move.size))
    cdef double* weights = row.weights + 1
    cdef double* derivative
    pattern.work = row.quadratic + quadratic_size(m)
    clear(row.weights, m * (1 + move.size))
    add_scaled(
        weights, 1 / sqrt(precision[position * size + position]), precision + position * size, used
    )
    row.weights[0] = -dot(weights, pattern.shift, used)
    for i in range(used):  # subtract half of aa' now, and the other half after the Jacobian
        add_scaled(precision + i * size, -weights[i] / 2, weights, used)
    for i in range(move.size):
        derivative, j = row.jacobian + i * m, pattern.position_of[move.equation_1[i]]
        k = pattern.position_of[move.equation_2[i]] if move.equation_2[i] >= 0 else -1
        if j >= 0 and move.equation_2[i] < 0:  # an intercept
            derivative[0] = -weights[j]
        elif j >= 0 and k >= 0:  # a covariance of two observed errors
            add_scaled(derivative + 1, -weights[k], precision + j * size, used)
            if j != k:
                add_scaled(derivative + 1, -weights[j], precision + k * size, used)
            derivative[0] = -dot(derivative + 1, pattern.shift, used)
    for i in range(used):
        add_scaled(precision + i * size, -weights[i] / 2, weights, used)
    pattern.position_of[move.store] = -1  # b does not depend on the visit error's parameters
    return row


cdef void approximate_visit_term(
    const Move* move, Row* row, Py_ssize_t segment, lanes* work
) noexcept nogil:
    """Sets `row.quadratic` for the sum of log Phi(-sign * a'x): a probit's log likelihood."""
    cdef const Data* data = &move.chain.data
    cdef Py_ssize_t m = row.size, width = data.width, group = data.segment_start[segment]
    cdef Py_ssize_t count, i, j
    cdef lanes* sums = work
    cdef lanes* weights = sums + quadratic_size(m)
    cdef lanes* index = weights + m
    cdef lanes* factor = index + CHUNK
    cdef lanes* mills = factor + CHUNK  # exp(-index^2 / 2) at first, then the inverse Mills ratio
    cdef lanes* weighted = mills + CHUNK  # group x (m + 1): curvature times x, and then the slope
    cdef const lanes* x
    cdef const lanes* sign
    cdef lanes factors, exponents, slope, curvature
    clear_lanes(sums, quadratic_size(m))
    for j in range(m):
        weights[j] = splat(-row.weights[j])
    while group < data.segment_start[segment + 1]:
        count = min(CHUNK, data.segment_start[segment + 1] - group)
        x = move.chain.grouped + group * width
        sign = data.grouped_sign + group * data.stores + move.store
        if move.first_evaluation:
            zero_utilities(move.chain, group, count, move.store)
        product(SET, index, 1, plain(x, width), weights, 1, count, 1, m)
        for i in range(count):
            index[i] *= sign[i * data.stores]
        factor_normal_cdf(index, factor, mills, count)
        factors, exponents = splat(1.0), splat(0.0)
        for i in range(count):
            # Each factor is over 0.1 / max(1, |index|), so a chunk's product needs only one log.
            factors *= factor[i]
            exponents += lower_tail_exponent(index[i])
            mills[i] = inverse_mills_ratio(index[i], factor[i], mills[i])
        sums[m * m + m] += log_lanes(factors) + exponents
        for i in range(count):
            prefetch_range(x + (i + CHUNK) * width, width * data.prefetch)
            slope = mills[i]
            curvature = at_least(slope * (slope + index[i]), splat(0.0))
            for j in range(m):
                weighted[i * (m + 1) + j] = curvature * x[i * width + j]
            weighted[i * (m + 1) + m] = -slope * sign[i * data.stores]
        product_band(ADD, sums, m, transposed(weighted, m + 1), x, width, m + 1, m, count, 0)
        group += count
    for j in range(quadratic_size(m)):
        row.quadratic[j] = total(sums[j])


cdef void approximate_outcome_term(
    const Move* move, Row* row, Py_ssize_t segment, Py_ssize_t outcome_at, lanes* work
) noexcept nogil:
    """Sets `row.quadratic` for the sum of log(b[outcome_at]) - (b'x)^2 / 2.

    That depends on the occasions only through their scatter matrix.
    """
    cdef const Data* data = &move.chain.data
    cdef Py_ssize_t m = row.size, j
    cdef double* quadratic = row.quadratic
    cdef double inverse_sd = row.weights[outcome_at], count
    find_scatter(
        move.chain, data.segment_start[segment], data.segment_start[segment + 1], 0, m, work
    )
    for j in range(m * m):
        quadratic[j] = total(work[j])
    mirror_lower(quadratic, m)
    count = quadratic[0]  # the sum of the squared constants
    for j in range(m):
        quadratic[m * m + j] = -dot(quadratic + j * m, row.weights, m)
    quadratic[m * m + m] = count * log(inverse_sd) + dot(quadratic + m * m, row.weights, m) / 2
    quadratic[m * m + outcome_at] += count / inverse_sd
    quadratic[outcome_at * m + outcome_at] += count / (inverse_sd * inverse_sd)


cdef void add_selection_curvature(
    double* out, Py_ssize_t n, const Row* visit, const Row* outcome, Py_ssize_t outcome_at,
    double* work,
) noexcept nogil:
    """Adds a term that the Gauss-Newton curvature omits. Without it, most proposals are rejected.

    Gauss-Newton drops g'd2a, the score g in the visit row's weights times that row's second
    derivative, because a score has mean zero. Among visits alone it does not, so the term matters.

    Let a0 be the visit row of an occasion without the store's outcome, and t = r / sqrt(1 - r^2),
    where r is the partial correlation of the visit and outcome errors. Then
    a = sqrt(1 + t^2) a0 - t b, and the part of g'd2a that involves a change in t is

        2 dt (t g'da - g'db) / (1 + t^2) + t_curvature dt^2
    """
    cdef Py_ssize_t m = visit.size, i, j
    cdef const double* score = visit.quadratic + m * m
    cdef double t = -visit.weights[outcome_at] / outcome.weights[outcome_at]
    cdef double norm2 = 1 + t * t
    cdef double score_b = dot(score, outcome.weights, m)  # g'b
    # g'a0 / sqrt(1 + t^2)
    cdef double score_a0 = (dot(score, visit.weights, m) + t * score_b) / norm2
    cdef double t_curvature = (2 * t * score_b + (1 - 2 * t * t) * score_a0) / norm2
    cdef double* dt = work  # by parameter: the derivative of t
    cdef double* cofactor = work + n  # by parameter: g'd2a = 2 dt cofactor
    for i in range(n):
        dt[i] = -(
            visit.jacobian[i * m + outcome_at] + t * outcome.jacobian[i * m + outcome_at]
        ) / outcome.weights[outcome_at]
        cofactor[i] = t_curvature * dt[i] / 2 + (
            t * dot(score, visit.jacobian + i * m, m) - dot(score, outcome.jacobian + i * m, m)
        ) / norm2
        for j in range(i + 1):
            out[i * n + j] -= dt[i] * cofactor[j] + cofactor[i] * dt[j]

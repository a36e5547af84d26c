# One store's likelihood given the other stores' errors, with its utilities integrated out.
#
# Let x be an occasion's constant and residuals, with the store's utility at its threshold. A row of
# the pattern's precision, over the root of its diagonal, gives one error's surprise in sd:
#
#   the visit flag has chance Phi(-side * visit_row'x)
#   on a visit, the outcome has density outcome_row[its own place] * phi(outcome_row'x)
#
# The second row is from the precision with the store's utility left out. Each term is surveyed in
# its row's weights, and pulled back to the move's coordinates.

cdef struct Pattern:
    Py_ssize_t used
    Py_ssize_t* place_of  # by equation, or -1
    double* precision
    double* shift  # by place
    double* total  # the survey in the move's coordinates
    double* work


cdef struct Row:
    Py_ssize_t size
    double* weights  # the constant's, and then each place's
    double* jacobian  # coordinate x weight
    double* survey  # in the weights


cdef Py_ssize_t heckman_work(const Chain* chain) noexcept nogil:
    cdef Py_ssize_t m = chain.data.equations + 1, n = move_size(&chain.data)
    cdef Py_ssize_t doubles = 3 * quadratic_size(m) + quadratic_size(n) + 2 * m * (n + 3) + 2 * n
    return pass_work(m) + doubles // LANES + 1


cdef inline Py_ssize_t pass_work(Py_ssize_t m) noexcept nogil:
    return quadratic_size(m) + m + CHUNK * (m + 4)


cdef int survey_run(
    void* context, Py_ssize_t run, Stream* _stream, lanes* sums, lanes* work
) noexcept nogil:
    cdef const Move* move = <Move*>context
    cdef const Data* data = &move.chain.data
    cdef Py_ssize_t size = data.equations, p = data.run_pattern[run], place = -1, i
    if data.equation_at[p * size + move.store] < 0:
        return 0
    cdef Pattern pattern = open_pattern(move, p, <double*>(work + pass_work(size + 1)))
    if size > data.stores:
        place = pattern.place_of[data.stores + move.store]

    cdef Row visit = take_row(move, &pattern, move.store), outcome
    survey_visits(move, &visit, run, work)
    add_row(move, &pattern, &visit)
    if place >= 0:
        outcome = take_row(move, &pattern, place)
        survey_outcomes(move, &outcome, run, 1 + place, work)
        add_row(move, &pattern, &outcome)
        add_selection_curvature(pattern.total, move.size, &visit, &outcome, 1 + place, pattern.work)
    for i in range(quadratic_size(move.size)):
        sums[i] += pack(pattern.total[i], 0, 0, 0)
    return 0


cdef inline void add_row(const Move* move, Pattern* pattern, Row* row) noexcept nogil:
    add_by_chain_rule(pattern.total, move.size, row.jacobian, row.survey, row.size, pattern.work)


cdef inline Pattern open_pattern(const Move* move, Py_ssize_t p, double* work) noexcept nogil:
    cdef const Data* data = &move.chain.data
    cdef Py_ssize_t size = data.equations, j
    cdef const int32_t* equation = data.equation_at + p * size
    cdef Pattern pattern
    pattern.used, pattern.place_of = places_used(data, p), <Py_ssize_t*>work
    pattern.precision = work + size
    pattern.shift = pattern.precision + size * size
    pattern.total = pattern.shift + size
    pattern.work = pattern.total + quadratic_size(move.size)
    copy(pattern.precision, move.chain.pattern_precision + p * size * size, pattern.used * size)
    clear(pattern.total, quadratic_size(move.size))
    for j in range(size):
        pattern.place_of[j], pattern.shift[j] = -1, 0
    for j in range(pattern.used):
        if equation[j] >= 0:
            pattern.place_of[equation[j]], pattern.shift[j] = j, move.shift[equation[j]]
    return pattern


cdef Row take_row(const Move* move, Pattern* pattern, Py_ssize_t place) noexcept nogil:
    """Takes an error's row out of the precision, which leaves that of the other errors.

    With a for the row, K for the precision and S for the covariance, da = -(K - aa' / 2) dS a.
    """
    cdef Py_ssize_t size = move.chain.data.equations, used = pattern.used, m = used + 1, i, j, k
    cdef double* precision = pattern.precision
    cdef Row row = Row(m, pattern.work, pattern.work + m, pattern.work + m * (1 + move.size))
    cdef double* weights = row.weights + 1
    cdef double* line
    pattern.work = row.survey + quadratic_size(m)
    clear(row.weights, m * (1 + move.size))
    add_scaled(weights, 1 / sqrt(precision[place * size + place]), precision + place * size, used)
    row.weights[0] = -dot(weights, pattern.shift, used)
    for i in range(used):  # half of aa' now, and half after the Jacobian
        add_scaled(precision + i * size, -weights[i] / 2, weights, used)
    for i in range(move.size):
        line, j = row.jacobian + i * m, pattern.place_of[move.one[i]]
        k = pattern.place_of[move.other[i]] if move.other[i] >= 0 else -1
        if j >= 0 and move.other[i] < 0:
            line[0] = -weights[j]
        elif j >= 0 and k >= 0:
            add_scaled(line + 1, -weights[k], precision + j * size, used)
            if j != k:
                add_scaled(line + 1, -weights[j], precision + k * size, used)
            line[0] = -dot(line + 1, pattern.shift, used)
    for i in range(used):
        add_scaled(precision + i * size, -weights[i] / 2, weights, used)
    pattern.place_of[move.store] = -1  # the outcome's row is free of the visit's coordinates
    return row


cdef void survey_visits(const Move* move, Row* row, Py_ssize_t run, lanes* work) noexcept nogil:
    cdef const Data* data = &move.chain.data
    cdef Py_ssize_t m = row.size, width = data.width, group = data.run_start[run]
    cdef Py_ssize_t count, i, j
    cdef lanes* sums = work
    cdef lanes* weights = sums + quadratic_size(m)
    cdef lanes* index = weights + m
    cdef lanes* factor = index + CHUNK
    cdef lanes* bell = factor + CHUNK
    cdef lanes* weighted = bell + CHUNK  # row x (m + 1): curvature times x, and then the slope
    cdef const lanes* x
    cdef const lanes* side
    cdef lanes factors, exponents, slope, curvature
    clear_lanes(sums, quadratic_size(m))
    for j in range(m):
        weights[j] = splat(-row.weights[j])
    while group < data.run_start[run + 1]:
        count = min(CHUNK, data.run_start[run + 1] - group)
        x = move.chain.filed + group * width
        side = data.filed_side + group * data.stores + move.store
        if move.first:
            forget_utilities(move.chain, group, count, move.store)
        product(SET, index, 1, plain(x, width), weights, 1, count, 1, m)
        for i in range(count):
            index[i] *= side[i * data.stores]
        factor_normal_cdf(index, factor, bell, count)
        factors, exponents = splat(1.0), splat(0.0)
        for i in range(count):
            factors *= factor[i]  # each is over 0.1 / |index|, so one log serves a chunk
            exponents += left_exponent(index[i])
            bell[i] = inverse_mills_ratio(index[i], factor[i], bell[i])
        sums[m * m + m] += log_lanes(factors) + exponents
        for i in range(count):
            prefetch_range(x + (i + CHUNK) * width, width * data.streaming)
            slope = bell[i]
            curvature = at_least(slope * (slope + index[i]), splat(0.0))
            for j in range(m):
                weighted[i * (m + 1) + j] = curvature * x[i * width + j]
            weighted[i * (m + 1) + m] = -slope * side[i * data.stores]
        product_band(ADD, sums, m, transposed(weighted, m + 1), x, width, m + 1, m, count, 0)
        group += count
    for j in range(quadratic_size(m)):
        row.survey[j] = total(sums[j])


cdef void survey_outcomes(
    const Move* move, Row* row, Py_ssize_t run, Py_ssize_t own, lanes* work
) noexcept nogil:
    cdef const Data* data = &move.chain.data
    cdef Py_ssize_t m = row.size, j
    cdef double* survey = row.survey
    cdef double sharpness = row.weights[own], count
    find_scatter(move.chain, data.run_start[run], data.run_start[run + 1], 0, m, work)
    for j in range(m * m):
        survey[j] = total(work[j])
    mirror_lower(survey, m)
    count = survey[0]
    for j in range(m):
        survey[m * m + j] = -dot(survey + j * m, row.weights, m)
    survey[m * m + m] = count * log(sharpness) + dot(survey + m * m, row.weights, m) / 2
    survey[m * m + own] += count / sharpness
    survey[own * m + own] += count / (sharpness * sharpness)


cdef void add_selection_curvature(
    double* out, Py_ssize_t n, const Row* visit, const Row* outcome, Py_ssize_t own, double* work
) noexcept nogil:
    """What Gauss and Newton's curvature lacks. Without it, most proposals are refused.

    The visit row a is sqrt(1 + t^2) times that of an occasion with no visit, less the tilt t times
    the outcome row b. Visits alone have a score g whose mean is not zero, so that bend counts:

        g'd2a = 2 dt (t g'da - g'db) / (1 + t^2) + bend dt^2
    """
    cdef Py_ssize_t m = visit.size, i, j
    cdef const double* score = visit.survey + m * m
    cdef double tilt = -visit.weights[own] / outcome.weights[own], spread = 1 + tilt * tilt
    cdef double along = dot(score, outcome.weights, m)
    cdef double untilted = (dot(score, visit.weights, m) + tilt * along) / spread
    cdef double bend = (2 * tilt * along + (1 - 2 * tilt * tilt) * untilted) / spread
    cdef double* tilting = work  # dt
    cdef double* turning = work + n  # g'd2a = 2 tilting turning
    for i in range(n):
        tilting[i] = -(
            visit.jacobian[i * m + own] + tilt * outcome.jacobian[i * m + own]
        ) / outcome.weights[own]
        turning[i] = bend * tilting[i] / 2 + (
            tilt * dot(score, visit.jacobian + i * m, m) - dot(score, outcome.jacobian + i * m, m)
        ) / spread
        for j in range(i + 1):
            out[i * n + j] -= tilting[i] * turning[j] + turning[i] * tilting[j]

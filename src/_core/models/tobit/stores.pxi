# A store's intercepts and its errors' covariances, with its own utilities integrated out. Drawing
# them given the utilities ties each draw to the last, most of all along the ridge of the
# visit-outcome correlation, the outcome intercept and the outcome's variance.
#
# Given the other stores' errors, the store is a Heckman model (heckman.pxi). Its coordinates:
#
#   its visit error's covariances with the others, and its mean selection index
#   its outcome error's with the others, with its visit error and with itself, and that intercept
#
# The steps take the visit's coordinates as a probit regression's, in which the likelihood is nearly
# Gaussian. With C the others' covariance, and stretch^2 = 1 + weights' C weights:
#
#   covariances = sd of the visit error * C weights / stretch,   mean index = constant / stretch

cdef enum:
    BOLDNESS = 10  # a survey is dear, and the posterior is nearly Gaussian


cdef struct Move:
    Chain* chain
    Py_ssize_t store, others, size
    bint first  # no survey has yet been made
    Py_ssize_t* one  # by coordinate: its equation
    Py_ssize_t* other  # and the second of a covariance, or -1 for an intercept
    double* shift  # of the intercepts, by equation
    double* others_cov
    double* work


cdef inline Py_ssize_t move_size(const Data* data) noexcept nogil:
    return 2 * data.equations if data.equations > data.stores else data.stores


cdef Py_ssize_t move_work(const Chain* chain) noexcept nogil:
    cdef Py_ssize_t size = chain.data.equations, n = move_size(&chain.data)
    return size * (5 * size + 1) + n * (n + 6) + newton_work(n)


cdef bint draw_stores(Chain* chain) noexcept nogil:
    """Draws every store's utilities. For `moved_stores` of them, that follows a move.

    None may move twice, because its `mean_index` is that of the filing.
    """
    cdef Py_ssize_t stores = chain.data.stores, moved = chain.moved_stores, turn
    cdef Py_ssize_t first = <Py_ssize_t>(uniform(chain.stream) * stores) if moved else 0
    draw_utilities(chain, first + moved, stores - moved, NULL)
    for turn in range(moved):
        if not move_store(chain, (first + turn) % stores):
            return fail(&chain.failure, "inverting the error covariance")
    return True


cdef bint move_store(Chain* chain, Py_ssize_t store) noexcept nogil:
    cdef Py_ssize_t size = chain.data.equations, n = move_size(&chain.data)
    cdef double* before = chain.work
    cdef double* point = before + size * size
    cdef double* work = point + n
    cdef Move move = open_move(chain, store, work + newton_work(n))
    cdef Target target = Target(n, BOLDNESS, &move, survey_store)
    copy(before, chain.errors.value, size * size)
    if not find_point(&move, point):
        return False
    if take_newton_steps(chain.stream, &target, point, 1, work):
        # With one step, the last survey was of the new point, and left all else there.
        add_scaled(chain.level.population, 1, move.shift, size)
    else:
        copy(chain.errors.value, before, size * size)
        move.shift = NULL
        if not tabulate_patterns(chain):
            return False
    draw_utilities(chain, store, 1, move.shift)
    return True


cdef Move open_move(Chain* chain, Py_ssize_t store, double* work) noexcept nogil:
    cdef Py_ssize_t size = chain.data.equations, outcome = chain.data.stores + store, i, j
    cdef Py_ssize_t n = move_size(&chain.data), others = 0
    cdef Py_ssize_t* one = <Py_ssize_t*>work
    cdef Py_ssize_t* other = one + n
    cdef double* shift = work + 2 * n
    cdef double* others_cov = shift + size
    for j in range(size):
        if j != store and j != outcome:
            other[others] = j
            others += 1
    other[others] = -1
    for i in range(n):
        one[i] = store if i <= others else outcome
    if outcome < size:
        for i in range(others):
            other[others + 1 + i] = other[i]
        other[n - 3], other[n - 2], other[n - 1] = store, outcome, -1
    for i in range(others):
        for j in range(others):
            others_cov[i * others + j] = chain.errors.value[other[i] * size + other[j]]
    clear(shift, size)
    work = others_cov + size * size
    return Move(chain, store, others, n, True, one, other, shift, others_cov, work)


cdef bint find_point(const Move* move, double* point) noexcept nogil:
    cdef Py_ssize_t size = move.chain.data.equations, others = move.others, i
    cdef const double* errors = move.chain.errors.value
    cdef double sd = sqrt(errors[move.store * (size + 1)]), stretch
    cdef double* root = move.work
    for i in range(move.size):
        point[i] = errors[move.one[i] * size + move.other[i]] if move.other[i] >= 0 else 0
    copy(root, move.others_cov, others * others)
    if not cholesky(root, others):
        return False
    solve_lower(root, point, others)
    stretch = 1 / sqrt(1 - dot(point, point, others) / (sd * sd))
    solve_lower_transposed(root, point, others)
    for i in range(others):
        point[i] *= stretch / sd
    point[others] = move.chain.mean_index[move.store] * stretch
    return True


cdef double place_point(Move* move, const double* point) noexcept nogil:
    """Sets the error covariance and `shift`. Returns the stretch."""
    cdef Py_ssize_t size = move.chain.data.equations, others = move.others, i
    cdef double* errors = move.chain.errors.value
    cdef double* value = move.work
    cdef double sd = sqrt(errors[move.store * (size + 1)]), stretch
    copy(value, point, move.size)
    for i in range(others):
        value[i] = dot(move.others_cov + i * others, point, others)
    stretch = sqrt(1 + dot(value, point, others))
    for i in range(others):
        value[i] *= sd / stretch
    value[others] = point[others] / stretch - move.chain.mean_index[move.store]
    for i in range(move.size):
        if move.other[i] < 0:
            move.shift[move.one[i]] = value[i]
        else:
            errors[move.one[i] * size + move.other[i]] = value[i]
            errors[move.other[i] * size + move.one[i]] = value[i]
    return stretch


cdef bint survey_store(void* context, const double* point, double* out) noexcept nogil:
    """Leaves the error covariance and its tables at `point`, and the store's utilities at zero."""
    cdef Move* move = <Move*>context
    cdef Chain* chain = move.chain
    cdef double stretch = place_point(move, point)
    if not tabulate_patterns(chain):
        return False
    run_pass(&chain.runs, survey_run, move, quadratic_size(move.size))
    move.first = False
    if not add_covariance_prior(move, chain.runs.totals):
        return False
    add_intercept_prior(move, chain.runs.totals)
    change_coordinates(move, point, stretch, chain.runs.totals, out)
    return True


cdef bint add_covariance_prior(const Move* move, double* survey) noexcept nogil:
    """Its curvature is taken to be the information in size + 1 whole occasions."""
    cdef Py_ssize_t size = move.chain.data.equations, n = move.size, i, j, a, b, c, d
    cdef double* precision = move.work
    cdef double* slope = precision + size * size
    cdef double density = find_log_prior(&move.chain.errors, precision, slope, slope + size * size)
    cdef double share
    survey[n * n + n] += density
    for i in range(n):
        a, b = move.one[i], move.other[i]
        if b >= 0:
            share = 0.5 if a == b else 1
            survey[n * n + i] += share * slope[a * size + b]
            for j in range(i + 1):
                c, d = move.one[j], move.other[j]
                if d >= 0:
                    survey[i * n + j] += (size + 1) * share * (0.5 if c == d else 1) * (
                        precision[a * size + c] * precision[b * size + d]
                        + precision[a * size + d] * precision[b * size + c]
                    )
    return density > -INFINITY


cdef void add_intercept_prior(const Move* move, double* survey) noexcept nogil:
    """The population's coefficients begin with the intercepts, in the equations' order."""
    cdef const SecondLevel* level = &move.chain.level
    cdef Py_ssize_t size = move.chain.data.equations, n = move.size, i
    cdef const double* precision
    cdef double before, change
    for i in range(n):
        if move.other[i] < 0:
            precision = level.prior_precision + move.one[i] * level.n_population
            before = dot(precision, level.population, level.n_population)
            change = dot(precision, move.shift, size)
            survey[i * n + i] += precision[move.one[i]]
            survey[n * n + i] -= before + change
            survey[n * n + n] -= move.shift[move.one[i]] * (before + change / 2)


cdef void change_coordinates(
    const Move* move, const double* point, double stretch, double* survey, double* out
) noexcept nogil:
    """From covariances to the regression's terms, whose Jacobian is stretch^-(others + 3)."""
    cdef Py_ssize_t size = move.chain.data.equations, n = move.size, others = move.others, i, j
    cdef const double* own = move.chain.errors.value + move.store * size
    cdef double sd = sqrt(own[move.store]), growth
    cdef double* jacobian = move.work
    clear(out, quadratic_size(n))
    clear(jacobian, n * n)
    for i in range(others):
        growth = own[move.other[i]] / (sd * stretch)  # of log(stretch), in weight i
        for j in range(others):
            jacobian[i * n + j] = (
                sd * move.others_cov[i * others + j] - growth * stretch * own[move.other[j]]
            ) / stretch
        jacobian[i * n + others] = -growth * point[others] / stretch
        out[n * n + i] = -(others + 3) * growth
    for i in range(others, n):
        jacobian[i * n + i] = 1 / stretch if i == others else 1
    out[n * n + n] = -(others + 3) * log(stretch)
    add_by_chain_rule(out, n, jacobian, survey, n, jacobian + n * n)

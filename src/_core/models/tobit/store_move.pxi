# Step 2, first part: a Metropolis step on one store's intercepts and error covariances, with its
# utilities integrated out. This is where the correlation between a store's visit error and its
# outcome error does most of its mixing.
#
# Why: the utilities are drawn to agree with the current correlations, so a draw of the correlations
# given the utilities (error_covariance.pxi) stays close to the last one. That is worst along the
# ridge on which the visit-outcome correlation, the outcome intercept and the outcome variance trade
# off. Integrating the utilities out (collapsing; Liu 1994) removes that dependence.
#
# How, in `move_store`:
#
#   a. Condition on the other stores' errors. The store is then a Heckman selection model, whose
#      likelihood has a closed form without the utilities (heckman_likelihood.pxi).
#   b. Add the priors, and take a quadratic approximation of the log posterior: its value, gradient
#      and curvature at the current point.
#   c. Propose from the normal that this implies, and accept or reject by Metropolis-Hastings
#      (mcmc/newton_metropolis.pxd). A covariance outside the positive definite ones is rejected.
#   d. Draw the store's utilities afresh (utilities.pxi), as every collapsed step must.
#
# The parameters that move are these, in order. "The others" are the other stores' errors.
#
#   the visit error's covariances with the others; the selection intercept
#   the outcome error's covariances with the others, and with the visit error; its variance; the
#   outcome intercept
#
# The visit error's variance does not move. The first line's parameters are proposed as the weights
# and the constant of a probit regression of the visit on the others, in which the likelihood is
# nearly normal. With C the others' covariance matrix:
#
#   sd_ratio = sqrt(1 + weights' C weights)    the visit error's sd over its conditional sd
#   covariances = the visit error's sd * C weights / sd_ratio
#   the store's mean selection index = constant / sd_ratio

cdef enum:
    # One proposal in this many takes a shortened step. The rest take Newton's full step, because
    # the posterior is nearly normal and each evaluation costs a pass over the data.
    STEP_MIXTURE = 10


cdef struct Move:
    Chain* chain
    Py_ssize_t store
    Py_ssize_t others  # the number of the other stores' equations
    Py_ssize_t size  # the number of parameters that move
    bint first_evaluation  # if so, the store's utilities have yet to be set to zero
    # Parameter i is the error covariance of equation_1[i] and equation_2[i] or, where the second
    # is -1, the intercept of the first.
    Py_ssize_t* equation_1
    Py_ssize_t* equation_2
    double* shift  # by equation: the proposed change in its intercept
    double* others_cov  # others x others: C
    double* work


cdef inline Py_ssize_t move_dimension(const Data* data) noexcept nogil:
    return 2 * data.equations if data.equations > data.stores else data.stores


cdef Py_ssize_t move_work(const Chain* chain) noexcept nogil:
    cdef Py_ssize_t size = chain.data.equations, n = move_dimension(&chain.data)
    return size * (5 * size + 1) + n * (n + 6) + newton_work(n)


cdef bint draw_stores_and_utilities(Chain* chain) noexcept nogil:
    """Moves `moved_stores` consecutive stores, from a random one on, and draws all the utilities.

    No store may move twice in a sweep: its `mean_index` dates from step 1, and a move outdates it.
    """
    cdef Py_ssize_t stores = chain.data.stores, moved = chain.moved_stores, k
    cdef Py_ssize_t first = <Py_ssize_t>(uniform(chain.stream) * stores) if moved else 0
    draw_utilities(chain, first + moved, stores - moved, NULL)  # the stores that do not move
    for k in range(moved):
        if not move_store(chain, (first + k) % stores):
            return fail(&chain.failure, "inverting the error covariance")
    return True


cdef bint move_store(Chain* chain, Py_ssize_t store) noexcept nogil:
    """One Metropolis step on the store's parameters, and then a draw of its utilities."""
    cdef Py_ssize_t size = chain.data.equations, n = move_dimension(&chain.data)
    cdef double* old_errors = chain.work
    cdef double* point = old_errors + size * size
    cdef double* work = point + n
    cdef Move move = open_move(chain, store, work + newton_work(n))
    cdef NewtonTarget target = NewtonTarget(n, STEP_MIXTURE, &move, approximate_log_posterior)
    copy(old_errors, chain.errors.value, size * size)
    if not get_coordinates(&move, point):
        return False
    if take_newton_steps(chain.stream, &target, point, 1, work):
        # Accepted. The last evaluation was of the proposal, so the error covariance and the
        # patterns' factors are already there, and only the intercepts remain to be set.
        add_scaled(chain.level.population, 1, move.shift, size)
    else:  # rejected
        copy(chain.errors.value, old_errors, size * size)
        move.shift = NULL
        if not factor_patterns(chain):
            return False
    draw_utilities(chain, store, 1, move.shift)
    return True


cdef Move open_move(Chain* chain, Py_ssize_t store, double* work) noexcept nogil:
    """Lists the parameters that move, and copies the others' covariance."""
    cdef Py_ssize_t size = chain.data.equations, outcome = chain.data.stores + store, i, j
    cdef Py_ssize_t n = move_dimension(&chain.data), others = 0
    cdef Py_ssize_t* equation_1 = <Py_ssize_t*>work
    cdef Py_ssize_t* equation_2 = equation_1 + n
    cdef double* shift = work + 2 * n
    cdef double* others_cov = shift + size
    for j in range(size):
        if j != store and j != outcome:
            equation_2[others] = j
            others += 1
    equation_2[others] = -1
    for i in range(n):
        equation_1[i] = store if i <= others else outcome
    if outcome < size:
        for i in range(others):
            equation_2[others + 1 + i] = equation_2[i]
        equation_2[n - 3], equation_2[n - 2], equation_2[n - 1] = store, outcome, -1
    for i in range(others):
        for j in range(others):
            others_cov[i * others + j] = chain.errors.value[equation_2[i] * size + equation_2[j]]
    clear(shift, size)
    work = others_cov + size * size
    return Move(chain, store, others, n, True, equation_1, equation_2, shift, others_cov, work)


cdef bint get_coordinates(const Move* move, double* point) noexcept nogil:
    """Writes the current parameters to `point`, the visit's as a probit regression's.

    The outcome intercept's coordinate is its change, so it starts at zero.
    """
    cdef Py_ssize_t size = move.chain.data.equations, others = move.others, i, j
    cdef const double* errors = move.chain.errors.value
    cdef double sd = sqrt(errors[move.store * (size + 1)]), sd_ratio
    cdef double* chol = move.work
    for i in range(move.size):
        j = move.equation_2[i]
        point[i] = errors[move.equation_1[i] * size + j] if j >= 0 else 0
    copy(chol, move.others_cov, others * others)
    if not cholesky(chol, others):
        return False
    solve_lower(chol, point, others)
    sd_ratio = 1 / sqrt(1 - dot(point, point, others) / (sd * sd))
    solve_lower_transposed(chol, point, others)
    for i in range(others):
        point[i] *= sd_ratio / sd
    point[others] = move.chain.mean_index[move.store] * sd_ratio
    return True


cdef double set_coordinates(Move* move, const double* point) noexcept nogil:
    """Undoes `get_coordinates`: sets the error covariance and `shift`. Returns sd_ratio."""
    cdef Py_ssize_t size = move.chain.data.equations, others = move.others, i
    cdef double* errors = move.chain.errors.value
    cdef double* value = move.work
    cdef double sd = sqrt(errors[move.store * (size + 1)]), sd_ratio
    copy(value, point, move.size)
    for i in range(others):
        value[i] = dot(move.others_cov + i * others, point, others)
    sd_ratio = sqrt(1 + dot(value, point, others))
    for i in range(others):
        value[i] *= sd / sd_ratio
    value[others] = point[others] / sd_ratio - move.chain.mean_index[move.store]
    for i in range(move.size):
        if move.equation_2[i] < 0:
            move.shift[move.equation_1[i]] = value[i]
        else:
            errors[move.equation_1[i] * size + move.equation_2[i]] = value[i]
            errors[move.equation_2[i] * size + move.equation_1[i]] = value[i]
    return sd_ratio


cdef bint approximate_log_posterior(
    void* context, const double* point, double* out
) noexcept nogil:
    """The quadratic approximation at `point`. False if the covariance there is not valid.

    out: the curvature (n x n, a lower triangle), the gradient (n), and the value.
    Leaves the error covariance and the patterns' factors at `point`, and the store's utilities at
    zero.
    """
    cdef Move* move = <Move*>context
    cdef Chain* chain = move.chain
    cdef double sd_ratio = set_coordinates(move, point)
    if not factor_patterns(chain):
        return False
    run_pass(&chain.segments, add_segment_likelihood, move, quadratic_size(move.size))
    move.first_evaluation = False
    if not add_covariance_prior(move, chain.segments.totals):
        return False
    add_intercept_prior(move, chain.segments.totals)
    change_coordinates(move, point, sd_ratio, chain.segments.totals, out)
    return True


cdef bint add_covariance_prior(const Move* move, double* quadratic) noexcept nogil:
    """Adds the error covariance's log prior. False if its density is zero.

    The curvature only shapes the proposal, so it need not be exact. It is taken to be the Fisher
    information of size + 1 fully observed occasions.
    """
    cdef Py_ssize_t size = move.chain.data.equations, n = move.size, i, j, a, b, c, d
    cdef double* precision = move.work
    cdef double* gradient = precision + size * size
    cdef double log_density = find_log_prior(
        &move.chain.errors, precision, gradient, gradient + size * size
    )
    cdef double weight
    quadratic[n * n + n] += log_density
    for i in range(n):
        a, b = move.equation_1[i], move.equation_2[i]
        if b >= 0:
            weight = 0.5 if a == b else 1  # a variance is in the matrix once, a covariance twice
            quadratic[n * n + i] += weight * gradient[a * size + b]
            for j in range(i + 1):
                c, d = move.equation_1[j], move.equation_2[j]
                if d >= 0:
                    quadratic[i * n + j] += (size + 1) * weight * (0.5 if c == d else 1) * (
                        precision[a * size + c] * precision[b * size + d]
                        + precision[a * size + d] * precision[b * size + c]
                    )
    return log_density > -INFINITY


cdef void add_intercept_prior(const Move* move, double* quadratic) noexcept nogil:
    """Adds the change that `shift` makes to the population's normal log prior.

    The population's coefficients begin with the intercepts, in the order of the equations.
    """
    cdef const SecondLevel* level = &move.chain.level
    cdef Py_ssize_t size = move.chain.data.equations, n = move.size, i
    cdef const double* precision
    cdef double before, change
    for i in range(n):
        if move.equation_2[i] < 0:
            precision = level.prior_precision + move.equation_1[i] * level.n_population
            before = dot(precision, level.population, level.n_population)
            change = dot(precision, move.shift, size)
            quadratic[i * n + i] += precision[move.equation_1[i]]
            quadratic[n * n + i] -= before + change
            quadratic[n * n + n] -= move.shift[move.equation_1[i]] * (before + change / 2)


cdef void change_coordinates(
    const Move* move, const double* point, double sd_ratio, double* quadratic, double* out
) noexcept nogil:
    """Carries `quadratic` from covariances and intercepts over to the coordinates of `point`.

    The density gains the Jacobian determinant, which is proportional to sd_ratio^-(others + 3).
    """
    cdef Py_ssize_t size = move.chain.data.equations, n = move.size, others = move.others, i, j
    cdef const double* visit_cov = move.chain.errors.value + move.store * size
    cdef double sd = sqrt(visit_cov[move.store]), log_ratio_slope
    cdef double* jacobian = move.work
    clear(out, quadratic_size(n))
    clear(jacobian, n * n)
    for i in range(others):
        # The derivative of log(sd_ratio) with respect to weight i.
        log_ratio_slope = visit_cov[move.equation_2[i]] / (sd * sd_ratio)
        for j in range(others):
            jacobian[i * n + j] = (
                sd * move.others_cov[i * others + j]
                - log_ratio_slope * sd_ratio * visit_cov[move.equation_2[j]]
            ) / sd_ratio
        jacobian[i * n + others] = -log_ratio_slope * point[others] / sd_ratio
        out[n * n + i] = -(others + 3) * log_ratio_slope
    for i in range(others, n):
        jacobian[i * n + i] = 1 / sd_ratio if i == others else 1
    out[n * n + n] = -(others + 3) * log(sd_ratio)
    add_by_chain_rule(out, n, jacobian, quadratic, n, jacobian + n * n)

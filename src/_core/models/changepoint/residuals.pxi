# The outcome's errors and residuals, and the sums of them that later steps read. Nothing is drawn.

cdef bint find_outcome_errors(Chain* chain) noexcept nogil:
    """The whitened errors of the outcome's equation at the current parameters, for steps 1 to 4."""
    cdef Py_ssize_t n = chain.data.instruments + 2
    cdef const double* sums = sum_over_units(chain, sum_outcome_errors, 2 * n)
    copy(chain.dosed_products, sums, n)
    chain.outcome_squares = sums[n - 1] + sums[n]
    if chain.level.dose_levels:
        copy(chain.dose_products, sums + n + 1, n - 1)
    return isfinite(chain.outcome_squares) or fail(&chain.failure, "finding the outcome's errors")


cdef inline lanes shock_of(const Chain* chain, Py_ssize_t step) noexcept nogil:
    return chain.data.present[step] * look_up(
        chain.groups.shocks, chain.groups.shock_at + step * LANES
    )


cdef void subtract_outcome_terms(
    Chain* chain, Py_ssize_t bundle, lanes* error, lanes* start
) noexcept nogil:
    """Fills `net_outcome` and `error`. start: scratch for the age at which each stage begins."""
    cdef const Data* data = &chain.data
    cdef Py_ssize_t dosed = data.first_step[2 * bundle + 1], step, k
    cdef const lanes* coef = values_of(&chain.level, bundle)
    cdef const lanes* age = data.age + data.first_sum[bundle]
    cdef const lanes* row
    cdef Py_ssize_t common = data.terms - data.random - chain.whitening.skews
    cdef lanes net, effect
    start[0] = splat(0.0)
    for k in range(chain.level.changepoints):
        start[k + 1] = start[k] + delay_of(times_of(&chain.level, bundle)[k])
    for step in range(data.first_step[2 * bundle], data.first_step[2 * bundle + 2]):
        row = data.design + step * data.columns
        net = row[data.outcome] - weighted_sum(row + data.random, chain.common, common)
        if chain.groups.count:
            net = net - shock_of(chain, step)
        chain.net_outcome[step] = net
        net = net - dot_lanes(row, coef, data.random)
        if step >= dosed:
            effect = coef[data.random]
            for k in range(1, chain.level.changepoints + 1):
                effect = choose(less(age[step - dosed], start[k]), effect, coef[data.random + k])
            net = net - effect * row[data.dose]
        error[step] = net


cdef int sum_outcome_errors(
    void* context, Py_ssize_t bundle, Stream* _stream, lanes* sums, lanes* work
) noexcept nogil:
    """sums: `dosed_products`, the undosed rows' squared errors, and `dose_products`."""
    cdef Chain* chain = <Chain*>context
    cdef const Data* data = &chain.data
    cdef Py_ssize_t dosed = data.first_step[2 * bundle + 1], n = data.instruments, step
    cdef const lanes* row
    cdef lanes error, dose, dose_level = dose_level_of(&chain.level, bundle)
    if chain.whitening.active:
        find_offsets(chain, bundle)  # for the skews that step 8 last drew
        subtract_outcome_terms(chain, bundle, chain.whitening.raw_error, work)
        whiten_outcome(chain, bundle, chain.whitening.raw_error, chain.outcome_error)
    else:
        subtract_outcome_terms(chain, bundle, chain.outcome_error, work)
    for step in range(data.first_step[2 * bundle], dosed):
        sums[n + 2] = sums[n + 2] + chain.outcome_error[step] * chain.outcome_error[step]
    for step in range(dosed, data.first_step[2 * bundle + 2]):
        row, error = data.design + step * data.columns, chain.outcome_error[step]
        dose = row[data.dose] - dose_level * data.present[step]
        add_scaled_lanes(sums, error, row + data.terms, n)
        sums[n] = sums[n] + error * dose
        sums[n + 1] = sums[n + 1] + error * error
        if chain.level.dose_levels:
            add_scaled_lanes(sums + n + 3, dose, row + data.terms, n)
            sums[2 * n + 3] = sums[2 * n + 3] + dose * dose
    return 0


cdef bint find_residual_sums(Chain* chain) noexcept nogil:
    """Fills `DoseHistory.residual_sums`, for steps 5 to 7.

    The residual is the outcome less the common terms and the group's shock, whitened, and then less
    control * dose error. That leaves the unit's own terms and independent noise.
    """
    if chain.level.times:
        sum_over_units(chain, sum_residuals, 0)
    return True


cdef int sum_residuals(
    void* context, Py_ssize_t bundle, Stream* _stream, lanes* _sums, lanes* _work
) noexcept nogil:
    """It overwrites the errors, which no later step of the sweep reads."""
    cdef Chain* chain = <Chain*>context
    cdef const lanes* net = chain.net_outcome
    cdef lanes* residual = chain.outcome_error
    cdef Py_ssize_t step
    if chain.whitening.active:
        whiten_outcome(chain, bundle, net, residual)
        net = residual
    for step in range(chain.data.first_step[2 * bundle], chain.data.first_step[2 * bundle + 2]):
        residual[step] = net[step] - chain.dose_error[step] * chain.errors.control
    if chain.whitening.active:
        whiten_transposed(chain, bundle, residual, chain.whitening.raw_error)
        residual = chain.whitening.raw_error
    sum_against_terms(chain, bundle, residual)
    return 0


cdef void sum_against_terms(Chain* chain, Py_ssize_t bundle, const lanes* residual) noexcept nogil:
    cdef const Data* data = &chain.data
    cdef lanes* sums = history_of(chain, bundle).residual_sums
    cdef lanes* running = sums + data.random
    cdef const lanes* row
    cdef Py_ssize_t step
    clear_lanes(sums, data.random + 1)
    for step in range(data.first_step[2 * bundle], data.first_step[2 * bundle + 2]):
        row = data.design + step * data.columns
        add_scaled_lanes(sums, residual[step], row, data.random)
        if step >= data.first_step[2 * bundle + 1]:
            running[1] = running[0] + residual[step] * row[data.dose]
            running += 1

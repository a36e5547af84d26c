# The outcome's errors and residuals, and the sums of them that later steps read. Nothing is drawn.

cdef bint find_outcome_errors(Chain* chain) noexcept nogil:
    """The errors of the outcome's equation at the current parameters, for steps 1 and 2."""
    cdef Py_ssize_t n = chain.data.instruments + 2
    cdef const double* sums = sum_over_units(chain, subtract_outcome_terms, n + 1)
    copy(chain.dosed_products, sums, n)
    chain.outcome_squares = sums[n - 1] + sums[n]
    return isfinite(chain.outcome_squares) or fail(&chain.failure, "finding the outcome's errors")


cdef int subtract_outcome_terms(
    void* context, Py_ssize_t bundle, Stream* _stream, lanes* sums, lanes* start
) noexcept nogil:
    """sums: `dosed_products`, then the undosed rows' squared errors.

    start: scratch for the age at which each stage begins.
    """
    cdef Chain* chain = <Chain*>context
    cdef const Data* data = &chain.data
    cdef Py_ssize_t dosed = data.first_step[2 * bundle + 1], n = data.instruments + 1, step, k
    cdef const lanes* coef = values_of(&chain.level, bundle)
    cdef const lanes* age = data.age + data.first_sum[bundle]
    cdef const lanes* row
    cdef lanes error, effect
    start[0] = splat(0.0)
    for k in range(chain.level.changepoints):
        start[k + 1] = start[k] + delay_of(times_of(&chain.level, bundle)[k])
    for step in range(data.first_step[2 * bundle], data.first_step[2 * bundle + 2]):
        row = data.design + step * data.columns
        chain.net_outcome[step] = row[data.outcome] - weighted_sum(
            row + data.random, chain.common, data.terms - data.random
        )
        error = chain.net_outcome[step] - dot_lanes(row, coef, data.random)
        if step < dosed:
            sums[n + 1] = sums[n + 1] + error * error
        else:
            effect = coef[data.random]
            for k in range(1, chain.level.changepoints + 1):
                effect = choose(less(age[step - dosed], start[k]), effect, coef[data.random + k])
            error = error - effect * row[data.dose]
            add_scaled_lanes(sums, error, row + data.terms, n)
            sums[n] = sums[n] + error * error
        chain.outcome_error[step] = error
    return 0


cdef bint find_residual_sums(Chain* chain) noexcept nogil:
    """Fills `DoseHistory.residual_sums`, for steps 3 and 4.

    The residual is the outcome less the common terms and less control * dose error. That leaves the
    unit's own terms and independent noise.
    """
    if chain.level.times:
        sum_over_units(chain, sum_residuals, 0)
    return True


cdef int sum_residuals(
    void* context, Py_ssize_t bundle, Stream* _stream, lanes* _sums, lanes* _work
) noexcept nogil:
    cdef Chain* chain = <Chain*>context
    cdef const Data* data = &chain.data
    cdef lanes* sums = history_of(chain, bundle).residual_sums
    cdef lanes* running = sums + data.random
    cdef const lanes* row
    cdef lanes residual
    cdef Py_ssize_t step
    clear_lanes(sums, data.random + 1)
    for step in range(data.first_step[2 * bundle], data.first_step[2 * bundle + 2]):
        row = data.design + step * data.columns
        residual = chain.net_outcome[step] - chain.dose_error[step] * chain.errors.control
        add_scaled_lanes(sums, residual, row, data.random)
        if step >= data.first_step[2 * bundle + 1]:
            running[1] = running[0] + residual * row[data.dose]
            running += 1
    return 0

# The first stage, the censored doses and the errors' covariance, given the outcome's errors.

cdef bint find_outcome_errors(Chain* chain) noexcept nogil:
    cdef Py_ssize_t n = chain.data.instruments + 2
    cdef const double* sums = sum_over_units(chain, subtract_outcome_terms, n + 1)
    copy(chain.dosed_products, sums, n)
    chain.outcome_squares = sums[n - 1] + sums[n]
    return isfinite(chain.outcome_squares) or fail(&chain.failure, "finding the outcome's errors")


cdef int subtract_outcome_terms(
    void* context, Py_ssize_t bundle, Stream* _stream, lanes* sums, lanes* start
) noexcept nogil:
    """sums: `dosed_products`, then the undosed rows' squared errors."""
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


cdef bint draw_first_stage(Chain* chain) noexcept nogil:
    """The dose's regression on the instruments and the outcome's error: a Tobit."""
    cdef Errors* errors = &chain.errors
    cdef Py_ssize_t free = chain.data.instruments, n = free + errors.endogenous + 1, i
    cdef double* point = chain.work + quadratic_size(n)
    cdef double* prior = point + n
    if not free:
        return True
    copy(prior, chain.first_stage_prior, free)
    prior[free] = errors.cov.scale[0]
    for i in range(free):
        point[i] = chain.first_stage[i] / errors.dose_sd
    point[free] = errors.feedback / errors.dose_sd
    point[n - 1] = 1 / errors.dose_sd
    cdef CensoredRegression model = CensoredRegression(
        free, errors.endogenous, prior, errors.cov.df, errors.cov.scale[1], chain, dose_likelihood
    )
    update_censored_regression(chain.stream, &model, point, chain.first_stage_steps, prior + n)
    errors.dose_sd = 1 / point[n - 1]
    errors.feedback = point[free] * errors.dose_sd if errors.endogenous else 0
    for i in range(free):
        chain.first_stage[i] = point[i] * errors.dose_sd
    cdef double* cov = errors.cov.value
    cov[1] = cov[2] = errors.feedback * cov[0]
    cov[3] = errors.dose_sd * errors.dose_sd + errors.feedback * cov[1]
    return True


cdef const double* dose_likelihood(void* context, const double* point) noexcept nogil:
    cdef Chain* chain = <Chain*>context
    cdef const Data* data = &chain.data
    cdef Py_ssize_t free = data.instruments, n = free + chain.errors.endogenous + 1, i, j
    cdef double* gram = chain.work  # of (instruments, outcome error, -dose) over the dosed rows
    cdef const double* dosed = data.dosed_gram + data.terms * (data.columns + 1)
    cdef double along, sharpness = point[n - 1]
    for i in range(free):
        copy(gram + i * n, dosed + i * data.columns, i + 1)
        gram[(n - 1) * n + i] = -dosed[free * data.columns + i]
    gram[n * n - 1] = dosed[free * (data.columns + 1)]
    if chain.errors.endogenous:
        copy(gram + free * n, chain.dosed_products, free)
        gram[free * n + free] = chain.dosed_products[free + 1]
        gram[(n - 1) * n + free] = -chain.dosed_products[free]
    mirror_lower(gram, n)

    chain.point = point
    cdef double* out = sum_over_units(chain, add_censored_likelihood, quadratic_size(n))
    for i in range(n):
        along = dot(gram + i * n, point, n)
        for j in range(i + 1):
            out[i * n + j] += gram[i * n + j]
        out[n * n + i] -= along
        out[n * n + n] -= along * point[i] / 2
    out[n * n - 1] += data.dosed_rows / (sharpness * sharpness)
    out[n * n + n - 1] += data.dosed_rows / sharpness
    out[n * n + n] += data.dosed_rows * log(sharpness)
    return out


cdef int add_censored_likelihood(
    void* context, Py_ssize_t bundle, Stream* _stream, lanes* sums, lanes* work
) noexcept nogil:
    """Each undosed row adds log Phi(index)."""
    cdef Chain* chain = <Chain*>context
    cdef const Data* data = &chain.data
    cdef Py_ssize_t first = data.first_step[2 * bundle], free = data.instruments, s, i
    cdef Py_ssize_t rows = data.first_step[2 * bundle + 1] - first
    cdef Py_ssize_t n = free + chain.errors.endogenous + 1
    cdef double feedback = chain.point[free] if chain.errors.endogenous else 0
    cdef lanes* index = work
    cdef lanes* factor = index + rows
    cdef lanes* hazard = factor + rows
    cdef lanes* x = hazard + rows
    cdef const lanes* z = data.design + first * data.columns + data.terms
    cdef const lanes* present = data.present + first
    cdef lanes curvature
    for s in range(rows):
        index[s] = -(
            weighted_sum(z + s * data.columns, chain.point, free)
            + chain.outcome_error[first + s] * feedback
        )
    factor_normal_cdf(index, factor, hazard, rows)
    for s in range(rows):
        hazard[s] = present[s] * inverse_mills_ratio(index[s], factor[s], hazard[s])
        sums[n * n + n] += present[s] * (log_lanes(factor[s]) + left_exponent(index[s]))
    for s in range(rows):
        for i in range(free):
            x[i] = z[s * data.columns + i]
        x[free] = chain.outcome_error[first + s]
        curvature = at_least(hazard[s] * (hazard[s] + index[s]), splat(0.0))
        add_scaled_lanes(sums + n * n, -hazard[s], x, n - 1)
        for i in range(n - 1):
            add_scaled_lanes(sums + i * n, curvature * x[i], x, i + 1)
    return 0


cdef bint draw_error_covariance(Chain* chain) noexcept nogil:
    """Fills in the censored doses first."""
    cdef Covariance* cov = &chain.errors.cov
    cdef Py_ssize_t n = chain.data.columns, j
    cdef double[4] scatter, precision
    cdef const double* sums
    scatter[0] = chain.outcome_squares
    if cov.size == 2:
        sums = sum_over_units(chain, draw_latent_doses, n + 2)
        copy(chain.latent_gram, sums, n)
        scatter[2], scatter[3] = sums[n], sums[n + 1]
    if not find_precision(cov, precision, chain.work):
        return fail(&chain.failure, "inverting the errors' covariance")
    draw_prior_scales(chain.stream, cov, precision)
    if not chain.errors.endogenous:
        for j in range(cov.size):
            cov.value[3 * j] = (cov.scale[j] + scatter[3 * j]) / (
                2 * gamma(chain.stream, (cov.df + chain.data.rows) / 2)
            )
    elif not draw_covariance(chain.stream, cov, scatter, chain.data.rows, chain.work):
        return fail(&chain.failure, "drawing the errors' covariance")
    read_errors(&chain.errors)
    return True


cdef int draw_latent_doses(
    void* context, Py_ssize_t bundle, Stream* stream, lanes* sums, lanes* work
) noexcept nogil:
    """sums: `latent_gram`, then the dose's error times the outcome's and times itself."""
    cdef Chain* chain = <Chain*>context
    cdef const Data* data = &chain.data
    cdef Py_ssize_t first = data.first_step[2 * bundle], n = data.columns, step, s
    cdef Py_ssize_t rows = data.first_step[2 * bundle + 1] - first
    cdef lanes* excess = work + rows
    cdef lanes* own = chain.latent_sums + bundle * data.random
    cdef const lanes* row
    cdef lanes latent, error
    for step in range(first, data.first_step[2 * bundle + 2]):
        row = data.design + step * n
        chain.dose_error[step] = row[data.dose] - weighted_sum(
            row + data.terms, chain.first_stage, data.instruments
        )
    for s in range(rows):
        work[s] = (
            chain.outcome_error[first + s] * chain.errors.feedback - chain.dose_error[first + s]
        ) * (1 / chain.errors.dose_sd)
        work[s] = at_most(work[s], splat(FAR))
    draw_excess(stream, work, excess, excess + rows, rows)
    clear_lanes(own, data.random)
    for s in range(rows):
        row = data.design + (first + s) * n
        latent = excess[s] * data.present[first + s] * -chain.errors.dose_sd
        chain.dose_error[first + s] = chain.dose_error[first + s] + latent
        add_scaled_lanes(own, latent, row, data.random)
        add_scaled_lanes(sums, latent, row, n)
        sums[data.dose] = sums[data.dose] + latent * latent
    for step in range(first, data.first_step[2 * bundle + 2]):
        error = chain.dose_error[step]
        sums[n] = sums[n] + error * chain.outcome_error[step]
        sums[n + 1] = sums[n + 1] + error * error
    return 0

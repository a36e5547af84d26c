# Step 1: the dose's equation, given the outcome's errors, with the latent doses integrated out.
#
# Given the outcome's error, the dose is a Tobit regression on the instruments and that error. Its
# coefficients and its sd are updated together, by Metropolis steps with Newton proposals
# (mcmc/censored_regression.pxd). Imputing the censored doses instead would mix slowly when many
# rows are undosed. The steps work on
#
#   point = (first stage, reverse_slope if the dose is endogenous, 1) / dose_sd

cdef bint draw_first_stage(Chain* chain) noexcept nogil:
    """Updates `first_stage`, and the errors' covariance but for the outcome's variance."""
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
    point[free] = errors.reverse_slope / errors.dose_sd
    point[n - 1] = 1 / errors.dose_sd
    cdef CensoredRegression model = CensoredRegression(
        free, errors.endogenous, prior, errors.cov.df, errors.cov.scale[1], chain, dose_likelihood
    )
    update_censored_regression(chain.stream, &model, point, chain.first_stage_steps, prior + n)
    errors.dose_sd = 1 / point[n - 1]
    errors.reverse_slope = point[free] * errors.dose_sd if errors.endogenous else 0
    for i in range(free):
        chain.first_stage[i] = point[i] * errors.dose_sd
    cdef double* cov = errors.cov.value
    cov[1] = cov[2] = errors.reverse_slope * cov[0]
    cov[3] = errors.dose_sd * errors.dose_sd + errors.reverse_slope * cov[1]
    return True


cdef const double* dose_likelihood(void* context, const double* point) noexcept nogil:
    """The Tobit's log likelihood at `point`, as a quadratic approximation (newton_metropolis.pxd).

    The dosed rows enter through their cross-products. Only the undosed rows need a pass.
    """
    cdef Chain* chain = <Chain*>context
    cdef const Data* data = &chain.data
    cdef Py_ssize_t free = data.instruments, n = free + chain.errors.endogenous + 1, i, j
    cdef double* gram = chain.work  # of (instruments, outcome error, -dose) over the dosed rows
    cdef const double* dosed = data.dosed_gram + data.terms * (data.columns + 1)
    cdef double gram_times_point, inverse_sd = point[n - 1]
    for i in range(free):
        copy(gram + i * n, dosed + i * data.columns, i + 1)
        gram[(n - 1) * n + i] = -chain.dose_products[i]
    gram[n * n - 1] = chain.dose_products[free]
    if chain.errors.endogenous:
        copy(gram + free * n, chain.dosed_products, free)
        gram[free * n + free] = chain.dosed_products[free + 1]
        gram[(n - 1) * n + free] = -chain.dosed_products[free]
    mirror_lower(gram, n)

    chain.point = point
    cdef double* out = sum_over_units(chain, add_censored_likelihood, quadratic_size(n))
    for i in range(n):
        gram_times_point = dot(gram + i * n, point, n)
        for j in range(i + 1):
            out[i * n + j] += gram[i * n + j]
        out[n * n + i] -= gram_times_point
        out[n * n + n] -= gram_times_point * point[i] / 2
    out[n * n - 1] += data.dosed_rows / (inverse_sd * inverse_sd)
    out[n * n + n - 1] += data.dosed_rows / inverse_sd
    out[n * n + n] += data.dosed_rows * log(inverse_sd)
    return out


cdef int add_censored_likelihood(
    void* context, Py_ssize_t bundle, Stream* _stream, lanes* sums, lanes* work
) noexcept nogil:
    """Adds log Phi(index) for each undosed row, with its gradient and curvature."""
    cdef Chain* chain = <Chain*>context
    cdef const Data* data = &chain.data
    cdef Py_ssize_t first = data.first_step[2 * bundle], free = data.instruments, s, i
    cdef Py_ssize_t rows = data.first_step[2 * bundle + 1] - first
    cdef Py_ssize_t n = free + chain.errors.endogenous + 1
    cdef double reverse_slope = chain.point[free] if chain.errors.endogenous else 0
    cdef lanes* index = work
    cdef lanes* factor = index + rows
    cdef lanes* hazard = factor + rows  # the inverse Mills ratio
    cdef lanes* x = hazard + rows  # one row's regressors
    cdef const lanes* z = data.design + first * data.columns + data.terms  # the instruments
    cdef const lanes* present = data.present + first
    cdef lanes curvature, dose_level = dose_level_of(&chain.level, bundle)
    cdef Py_ssize_t used = n - 1 + chain.level.dose_levels  # only a level involves the last
    for s in range(rows):
        index[s] = -(
            weighted_sum(z + s * data.columns, chain.point, free)
            + chain.outcome_error[first + s] * reverse_slope + dose_level * chain.point[n - 1]
        )
    factor_normal_cdf(index, factor, hazard, rows)
    for s in range(rows):
        hazard[s] = present[s] * inverse_mills_ratio(index[s], factor[s], hazard[s])
        sums[n * n + n] += present[s] * (log_lanes(factor[s]) + lower_tail_exponent(index[s]))
    for s in range(rows):
        for i in range(free):
            x[i] = z[s * data.columns + i]
        x[free] = chain.outcome_error[first + s]
        x[n - 1] = dose_level
        curvature = at_least(hazard[s] * (hazard[s] + index[s]), splat(0.0))
        add_scaled_lanes(sums + n * n, -hazard[s], x, used)
        for i in range(used):
            add_scaled_lanes(sums + i * n, curvature * x[i], x, i + 1)
    return 0

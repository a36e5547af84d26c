# Step 2: the latent doses of the undosed rows, and then the covariance of the two errors.
#
# Given the outcome's error, each latent dose is a normal truncated to be at most zero (Chib 1992).
# With both errors complete the covariance is inverse Wishart. If the dose is exogenous the errors
# are independent, and each variance is inverse gamma.

cdef bint draw_error_covariance(Chain* chain) noexcept nogil:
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
    update_error_regressions(&chain.errors)
    return True


cdef int draw_latent_doses(
    void* context, Py_ssize_t bundle, Stream* stream, lanes* sums, lanes* work
) noexcept nogil:
    """Fills `dose_error` and `latent_sums`.

    sums: `latent_gram`, then dose error * outcome error, then the squared dose error.
    """
    cdef Chain* chain = <Chain*>context
    cdef const Data* data = &chain.data
    cdef Py_ssize_t first = data.first_step[2 * bundle], n = data.columns, step, s
    cdef Py_ssize_t rows = data.first_step[2 * bundle + 1] - first
    cdef lanes* excess = work + rows
    cdef lanes* term_products = chain.latent_sums + bundle * data.random
    cdef const lanes* row
    cdef lanes latent, error, dose_level = dose_level_of(&chain.level, bundle)
    for step in range(first, data.first_step[2 * bundle + 2]):
        row = data.design + step * n
        chain.dose_error[step] = row[data.dose] - dose_level * data.present[step] - weighted_sum(
            row + data.terms, chain.first_stage, data.instruments
        )
    # The latent dose is -dose_sd times a standard normal's excess over the bound in `work`.
    for s in range(rows):
        work[s] = (
            chain.outcome_error[first + s] * chain.errors.reverse_slope
            - chain.dose_error[first + s]
        ) * (1 / chain.errors.dose_sd)
        work[s] = at_most(work[s], splat(VERY_LARGE))
    draw_excess(stream, work, excess, excess + rows, rows)
    clear_lanes(term_products, data.random)
    for s in range(rows):
        row = data.design + (first + s) * n
        latent = excess[s] * data.present[first + s] * -chain.errors.dose_sd
        chain.dose_error[first + s] = chain.dose_error[first + s] + latent
        if chain.whitening.active:
            continue  # `whiten_design` puts the latent doses in the design itself
        add_scaled_lanes(term_products, latent, row, data.random)
        add_scaled_lanes(sums, latent, row, n)
        sums[data.dose] = sums[data.dose] + latent * latent
    for step in range(first, data.first_step[2 * bundle + 2]):
        error = chain.dose_error[step]
        sums[n] = sums[n] + error * chain.outcome_error[step]
        sums[n + 1] = sums[n + 1] + error * error
    return 0

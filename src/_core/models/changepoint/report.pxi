# Writing a draw. mktbayes/changepoint/_sampler/labeller.py reads the values in this order.

cdef void report_population(void* pointer, double* out) noexcept nogil:
    """Writes the parts of `Coefficients.draw_sizes`.

    They are the common coefficients, the first stage, the population, the latent shares, the lower
    triangles of both covariances, and each stage's share of the dosed rows. The average effect and
    the parameters of the errors and the shocks follow, in a model that has them.
    """
    cdef Chain* chain = <Chain*>pointer
    cdef const Data* data = &chain.data
    cdef const SecondLevel* level = &chain.level
    cdef const Whitening* whitening = &chain.whitening
    cdef Py_ssize_t k, stages = level.changepoints + 1
    out = append(out, chain.common, data.terms - data.random)
    out = append(out, chain.first_stage, data.instruments)
    out = append(out, level.population, level.traits * level.size)
    out = append(out, level.latent_share, level.latent)
    out = pack_lower(out, chain.errors.cov.value, chain.errors.cov.size)
    out = pack_lower(out, level.cov.value, level.size)
    cdef double* before = sum_over_units(chain, count_rows_before, stages + 1)
    before[stages - 1] = data.dosed_rows
    for k in range(stages):
        out[k] = (before[k] - (before[k - 1] if k else 0)) / data.dosed_rows
    out += stages
    if chain.reports_average:
        out[0] = before[stages] / data.dosed_rows
        out += 1
    out = append(out, whitening.units.spread, whitening.robust)
    out = append(out, whitening.autocorrelation, whitening.robust)
    out = append(out, whitening.periods.spread, whitening.skews > 0)
    out = append(out, <double*>whitening.periods.weight, whitening.skews)
    if chain.groups.count:
        out = append(out, chain.groups.process, 2)
        append(out, chain.groups.sd, chain.groups.count)


cdef inline double* append(double* out, const double* values, Py_ssize_t n) noexcept nogil:
    copy(out, values, n)
    return out + n


cdef int count_rows_before(
    void* context, Py_ssize_t bundle, Stream* _stream, lanes* sums, lanes* work
) noexcept nogil:
    """sums: the number of dosed rows before each changepoint, one unused, and the rows' effects."""
    cdef Chain* chain = <Chain*>context
    cdef DoseHistory history = history_of(chain, bundle)
    cdef int32_t* starts = <int32_t*>work
    cdef const lanes* effect = values_of(&chain.level, bundle) + history.random
    cdef Py_ssize_t last = history.changepoints, k
    cdef lanes before, effects = effect[last] * chain.data.unit_dosed_rows[bundle]
    find_starts(&history, times_of(&chain.level, bundle), starts)
    for k in range(last):
        before = pack(starts[0], starts[1], starts[2], starts[3])
        sums[k] = sums[k] + before
        effects = effects + before * (effect[k] - effect[k + 1])
        starts += LANES
    sums[last + 1] = sums[last + 1] + effects
    return 0


cdef Py_ssize_t count_unit_values(const Chain* chain) noexcept nogil:
    cdef const SecondLevel* level = &chain.level
    return level.varying + level.changepoints + level.latent + chain.whitening.robust


cdef void report_units(void* pointer, double* out) noexcept nogil:
    """Writes unit x (varying values, delays, latent instruments as 0 or 1, any own error sd).

    The terms' centring is taken out of the intercept here. The chain keeps only running moments of
    most draws, and the intercept's variance could not be corrected from those.
    """
    cdef Chain* chain = <Chain*>pointer
    cdef const Data* data = &chain.data
    cdef const SecondLevel* level = &chain.level
    cdef Py_ssize_t n = count_unit_values(chain), bundle, unit, j
    cdef lanes* reported = chain.blocks.scratch
    cdef double offset = dot(chain.common, data.term_offset + data.random, data.terms - data.random)
    cdef const double* level_coef = chain.common + (
        data.terms - data.random - chain.whitening.skews - data.level_terms
    )
    cdef lanes error_sd = splat(sqrt(chain.errors.cov.value[0]))
    cdef int lane
    for bundle in range(data.bundles):
        for j in range(level.varying):
            reported[j] = values_of(level, bundle)[j]
        reported[0] = reported[0] - weighted_sum(reported, data.term_offset, data.random) - offset
        reported[0] = reported[0] + weighted_sum(
            data.level_design + bundle * data.level_terms, level_coef, data.level_terms
        )
        for j in range(level.changepoints):
            reported[level.varying + j] = delay_of(times_of(level, bundle)[j])
        for j in range(level.latent):
            reported[level.varying + level.changepoints + j] = (
                traits_of(level, bundle)[level.moderators + j] + 0.5
            )
        if chain.whitening.robust:
            reported[n - 1] = error_sd / chain.whitening.units.weight[bundle]
        for lane in range(LANES):
            unit = data.unit_at[bundle * LANES + lane]
            for j in range(n if unit >= 0 else 0):
                out[unit * n + j] = lane_of(reported[j], lane)

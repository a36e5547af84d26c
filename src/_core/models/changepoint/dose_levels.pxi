# Step 3: each unit's own intercept in the dose's equation, its *dose level*.
#
# Given the latent doses and the outcome's errors, that equation is a normal regression with a
# random intercept. The first stage is drawn with the levels integrated out, since an instrument
# that is constant within a unit would otherwise be tied to them. Then come the levels, and the
# non-centred move on their variance (mcmc/interweaving.pxd). Each is drawn as a change from where
# it stands.

cdef struct LevelChange:
    # The normal conditional of the change in a dose level, if the first stage stays as it is.
    lanes linear_term, precision


cdef bint draw_dose_levels(Chain* chain) noexcept nogil:
    """Updates `dose_error` to match. Of the units' covariance only the inverse is updated."""
    cdef SecondLevel* level = &chain.level
    cdef const Data* data = &chain.data
    cdef Py_ssize_t n = data.instruments, i, j
    cdef double noise_precision = 1 / (chain.errors.dose_sd * chain.errors.dose_sd)
    cdef double* change = chain.work  # of the first stage, followed by the move's weights
    cdef double* weights = change + n
    if not level.dose_levels:
        return True
    cdef double* sums = sum_over_units(chain, integrate_dose_levels, n * (n + 1))
    for i in range(n):
        for j in range(i + 1):
            sums[i * n + j] += noise_precision * data.raw_gram[
                (data.terms + i) * data.columns + data.terms + j
            ]
        sums[i * n + i] += chain.first_stage_prior[i]
        sums[n * n + i] -= chain.first_stage_prior[i] * chain.first_stage[i]
    if not draw_gaussian(chain.stream, sums, sums + n * n, change, n):
        return fail(&chain.failure, "drawing the first stage")
    add_scaled(chain.first_stage, 1, change, n)

    chain.point = change
    sums = sum_over_units(chain, draw_bundle_dose_levels, level.size * (level.size + 1))
    if not draw_shear_and_scale(
        chain.stream, &level.cov, level.varying - 1, level.precision, sums, weights,
        weights + level.size,
    ):
        return fail(&chain.failure, "rescaling the units' levels of the dose")
    sum_over_units(chain, move_dose_levels, 0)
    return True


cdef inline LevelChange level_change(const Chain* chain, Py_ssize_t bundle) noexcept nogil:
    cdef const SecondLevel* level = &chain.level
    cdef const double* row = level.precision + (level.varying - 1) * level.size
    cdef double noise_precision = 1 / (chain.errors.dose_sd * chain.errors.dose_sd)
    return LevelChange(
        chain.dose_noise_sums[bundle] * noise_precision
        - weighted_sum(level.deviation + bundle * level.size, row, level.size),
        chain.data.unit_rows[bundle] * noise_precision + row[level.varying - 1],
    )


cdef int integrate_dose_levels(
    void* context, Py_ssize_t bundle, Stream* _stream, lanes* sums, lanes* work
) noexcept nogil:
    """sums: what the levels take from the first stage's precision, and then its linear term."""
    cdef Chain* chain = <Chain*>context
    cdef const Data* data = &chain.data
    cdef Py_ssize_t n = data.instruments, step
    cdef const lanes* instrument_sums = data.instrument_sums + bundle * n
    cdef double noise_precision = 1 / (chain.errors.dose_sd * chain.errors.dose_sd)
    cdef lanes noise, noise_sum = splat(0.0)
    for step in range(data.first_step[2 * bundle], data.first_step[2 * bundle + 2]):
        noise = chain.dose_error[step] - chain.outcome_error[step] * chain.errors.reverse_slope
        noise_sum = noise_sum + noise
        add_scaled_lanes(
            sums + n * n, noise * noise_precision, data.design + step * data.columns + data.terms, n
        )
    chain.dose_noise_sums[bundle] = noise_sum
    find_deviation(&chain.level, bundle, work)
    cdef LevelChange change = level_change(chain, bundle)
    cdef lanes share = splat(-noise_precision) / change.precision
    add_outer(sums, share * noise_precision, instrument_sums, n)
    add_scaled_lanes(sums + n * n, share * change.linear_term, instrument_sums, n)
    return 0


cdef int draw_bundle_dose_levels(
    void* context, Py_ssize_t bundle, Stream* stream, lanes* sums, lanes* _work
) noexcept nogil:
    """Draws the levels into `deviation`, and adds what the non-centred move needs."""
    cdef Chain* chain = <Chain*>context
    cdef const SecondLevel* level = &chain.level
    cdef Py_ssize_t n = chain.data.instruments
    cdef double noise_precision = 1 / (chain.errors.dose_sd * chain.errors.dose_sd)
    cdef LevelChange change = level_change(chain, bundle)
    cdef lanes* deviation = level.deviation + bundle * level.size
    cdef lanes explained = weighted_sum(chain.data.instrument_sums + bundle * n, chain.point, n)
    cdef lanes rows = chain.data.unit_rows[bundle], noise, moved
    fill_normal(stream, <double*>&noise, LANES)
    moved = traits_of(level, bundle)[0] * (
        change.linear_term - explained * noise_precision + noise * sqrt_lanes(change.precision)
    ) / change.precision
    deviation[level.varying - 1] = deviation[level.varying - 1] + moved
    add_interweaving_sums(
        sums, deviation, level.size,
        (chain.dose_noise_sums[bundle] - explained - rows * moved) * noise_precision,
        rows * noise_precision,
    )
    return 0


cdef int move_dose_levels(
    void* context, Py_ssize_t bundle, Stream* _stream, lanes* _sums, lanes* _work
) noexcept nogil:
    """A level's prior mean is zero, so it is its own deviation."""
    cdef Chain* chain = <Chain*>context
    cdef const Data* data = &chain.data
    cdef const SecondLevel* level = &chain.level
    cdef lanes* dose_level = values_of(level, bundle) + level.varying - 1
    cdef lanes new = weighted_sum(
        level.deviation + bundle * level.size, chain.point + data.instruments, level.size
    )
    cdef Py_ssize_t step
    for step in range(data.first_step[2 * bundle], data.first_step[2 * bundle + 2]):
        chain.dose_error[step] = (
            chain.dose_error[step] - (new - dose_level[0]) * data.present[step] - weighted_sum(
                data.design + step * data.columns + data.terms, chain.point, data.instruments
            )
        )
    dose_level[0] = new
    return 0

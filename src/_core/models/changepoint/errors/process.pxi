# Step 4: the process of the outcome's robust errors.
#
#   error = autocorrelation * the last period's error + innovation
#   innovation = (N(0, variance) + period's skew * (1 - mean_sd * unit's weight))
#                / (unit's weight * period's weight)
#
# A weight is the inverse of a relative sd (weights.pxi), and mean_sd is the population's mean of
# 1 / unit's weight, which gives the innovations a mean of zero. So volatile units may move together
# in a period, as in a boom. It makes the innovations a normal variance-mean mixture
# (Barndorff-Nielsen 1977), which is skewed. Without that, a late stage would be used to fit any
# skew in the outcome.
#
# The skews are coefficients of the whitened equation, so step 8 draws them. A unit's first row has
# none. The autocorrelation is uniform on (-1, 1) beforehand. It is drawn by slice sampling with the
# units' intercepts integrated out, because near a unit root an intercept and a persistent error
# look alike.

cdef double MOST_ATANH = 7  # of an autocorrelation, which is then within 2e-6 of one


cdef bint draw_error_process(Chain* chain) noexcept nogil:
    """Leaves `scale`, `lag_scale` and `offset` out of date, for `whiten_design` to remake."""
    cdef Whitening* whitening = &chain.whitening
    if not whitening.robust:
        return True
    sum_over_units(chain, find_lagged_errors, 0)
    draw_autocorrelation(chain)
    sum_over_units(chain, draw_intercepts, 0)
    sum_over_units(chain, sum_innovations_by_unit, 0)
    draw_weights(chain, &whitening.units)
    if whitening.skews:
        copy(
            <double*>whitening.periods.sums,
            sum_over_units(chain, sum_innovations_by_period, weight_sums_size(&whitening.periods)),
            weight_sums_size(&whitening.periods),
        )
        draw_weights(chain, &whitening.periods)
    return isfinite(chain.errors.precision) or fail(&chain.failure, "drawing the errors' variances")


cdef int find_lagged_errors(
    void* context, Py_ssize_t bundle, Stream* _stream, lanes* _sums, lanes* work
) noexcept nogil:
    """Also fills `intercept_gradient`, of the log prior given the unit's other values."""
    cdef Chain* chain = <Chain*>context
    cdef Whitening* whitening = &chain.whitening
    cdef SecondLevel* level = &chain.level
    cdef Py_ssize_t step
    whitening.intercept_gradient[bundle] = -weighted_sum(
        find_deviation(level, bundle, work), level.precision, level.size
    )
    for step in range(chain.data.first_step[2 * bundle], chain.data.first_step[2 * bundle + 2]):
        whitening.lagged_error[step] = gather(
            whitening.raw_error, 1, whitening.previous + step * LANES
        )
    return 0


cdef struct InterceptChange:
    # The log of prior times likelihood, at a change d in a unit's intercept, is
    # value + linear_term * d - precision * d^2 / 2.
    lanes value, linear_term, precision


cdef inline InterceptChange expand_in_intercept(
    const Chain* chain, Py_ssize_t bundle, double factor
) noexcept nogil:
    """At the tabulated autocorrelation, with the innovations' sd and the skews times `factor`."""
    cdef const Whitening* whitening = &chain.whitening
    cdef lanes squares = splat(0.0), products = splat(0.0), ones = splat(0.0)
    cdef lanes scale, carry, noise, one
    cdef double inverse_factor = 1 / factor
    cdef const int32_t* gap
    cdef Py_ssize_t step
    for step in range(chain.data.first_step[2 * bundle], chain.data.first_step[2 * bundle + 2]):
        gap = whitening.gap_at + step * LANES
        scale = look_up(whitening.gap_scale, gap) * whitening.row_weight[step] * inverse_factor
        carry = look_up(whitening.gap_carry, gap)
        noise = (
            scale * (whitening.raw_error[step] - carry * whitening.lagged_error[step])
            - whitening.offset[step] - chain.dose_error[step] * chain.errors.control
        )
        one = scale - scale * carry  # the constant, whitened
        squares = squares + noise * noise
        products = products + noise * one
        ones = ones + one * one
    return InterceptChange(
        squares * (chain.errors.precision * -0.5),
        products * chain.errors.precision + chain.whitening.intercept_gradient[bundle],
        ones * chain.errors.precision + chain.level.precision[0],
    )


cdef void draw_autocorrelation(Chain* chain) noexcept nogil:
    """The innovations' sd moves with it, so that the errors' first differences keep their variance.
    Short panels determine that variance much better than either parameter."""
    cdef Whitening* whitening = &chain.whitening
    cdef double autocorrelation = tanh(slice_scalar(
        chain.stream, autocorrelation_density, chain, atanh(whitening.autocorrelation[0]),
        6 / sqrt(chain.data.rows),
    ))
    scale_innovations(chain, sd_factor(whitening, autocorrelation))
    whitening.autocorrelation[0] = autocorrelation
    tabulate_gaps(whitening, autocorrelation)


cdef inline double sd_factor(const Whitening* whitening, double autocorrelation) noexcept nogil:
    return sqrt((1 + autocorrelation) / (1 + whitening.autocorrelation[0]))


cdef double autocorrelation_density(void* context, const double* point) noexcept nogil:
    """The log posterior of atanh(autocorrelation), up to a constant."""
    cdef Chain* chain = <Chain*>context
    cdef Whitening* whitening = &chain.whitening
    cdef Py_ssize_t g
    if not fabs(point[0]) < MOST_ATANH:
        return -INFINITY
    cdef double autocorrelation = tanh(point[0]), factor = sd_factor(whitening, autocorrelation)
    tabulate_gaps(whitening, autocorrelation)
    chain.point = &factor
    cdef double value = sum_over_units(chain, add_integrated_likelihood, 1)[0]
    for g in range(FIRST_ROW, whitening.n_gaps):
        value += whitening.gap_rows[g] * log(whitening.gap_scale[g] / factor)
    return value + log_sd_prior(chain, factor) + 2 * log(whitening.gap_scale[FIRST_ROW])


cdef int add_integrated_likelihood(
    void* context, Py_ssize_t bundle, Stream* _stream, lanes* sums, lanes* _work
) noexcept nogil:
    cdef const Chain* chain = <Chain*>context
    cdef InterceptChange change = expand_in_intercept(chain, bundle, chain.point[0])
    sums[0] = sums[0] + change.value + (
        change.linear_term * change.linear_term / change.precision - log_lanes(change.precision)
    ) * 0.5
    return 0


cdef int draw_intercepts(
    void* context, Py_ssize_t bundle, Stream* stream, lanes* _sums, lanes* _work
) noexcept nogil:
    cdef Chain* chain = <Chain*>context
    cdef Whitening* whitening = &chain.whitening
    cdef lanes* intercept = values_of(&chain.level, bundle)
    cdef lanes noise, moved
    cdef Py_ssize_t step
    find_offsets(chain, bundle)
    cdef InterceptChange change = expand_in_intercept(chain, bundle, 1)
    fill_normal(stream, <double*>&noise, LANES)
    moved = (change.linear_term + noise * sqrt_lanes(change.precision)) / change.precision
    moved = moved * traits_of(&chain.level, bundle)[0]
    intercept[0] = intercept[0] + moved
    for step in range(chain.data.first_step[2 * bundle], chain.data.first_step[2 * bundle + 2]):
        whitening.raw_error[step] = whitening.raw_error[step] - moved
        whitening.lagged_error[step] = whitening.lagged_error[step] - moved
    return 0


cdef inline lanes innovation_of(const Whitening* whitening, Py_ssize_t step) noexcept nogil:
    """Before any weight, and zero for padding."""
    cdef const int32_t* gap = whitening.gap_at + step * LANES
    return look_up(whitening.gap_scale, gap) * (
        whitening.raw_error[step] - look_up(whitening.gap_carry, gap) * whitening.lagged_error[step]
    )


cdef int sum_innovations_by_unit(
    void* context, Py_ssize_t bundle, Stream* _stream, lanes* _sums, lanes* _work
) noexcept nogil:
    cdef Chain* chain = <Chain*>context
    cdef Whitening* whitening = &chain.whitening
    cdef lanes[WEIGHT_SUMS] sums, products
    cdef Py_ssize_t step, j
    clear_lanes(sums, WEIGHT_SUMS)
    for step in range(chain.data.first_step[2 * bundle], chain.data.first_step[2 * bundle + 2]):
        find_weight_products(
            innovation_of(whitening, step) * period_weight(whitening, step),
            skew_of(chain, step), chain.dose_error[step], products,
        )
        add_scaled_lanes(sums, splat(1.0), products, WEIGHT_SUMS)
    for j in range(WEIGHT_SUMS):
        whitening.units.sums[j * whitening.units.bundles + bundle] = sums[j]
    return 0


cdef int sum_innovations_by_period(
    void* context, Py_ssize_t bundle, Stream* _stream, lanes* sums, lanes* _work
) noexcept nogil:
    cdef Chain* chain = <Chain*>context
    cdef Whitening* whitening = &chain.whitening
    cdef lanes[WEIGHT_SUMS] products
    cdef Py_ssize_t stride = whitening.periods.bundles * LANES, step, j
    cdef const int32_t* period
    cdef int lane
    find_offsets(chain, bundle)
    for step in range(chain.data.first_step[2 * bundle], chain.data.first_step[2 * bundle + 2]):
        find_weight_products(
            innovation_of(whitening, step) * whitening.units.weight[bundle], whitening.offset[step],
            chain.dose_error[step], products,
        )
        period = whitening.period_at + step * LANES
        for j in range(WEIGHT_SUMS):
            for lane in range(LANES):
                (<double*>(sums + j * stride + period[lane]))[lane] += lane_of(products[j], lane)
    return 0

# Step 6: the population distribution of one response time, with the units' own integrated out.
#
# Given a unit's other values, its response time is a normal regression on its moderators and on
# the deviations of those values. The data depend on the time only through its cell
# (delay_cells.pxi), so a unit's likelihood is a sum over cells of the cell's normal probability
# times its likelihood. The regression is updated under that likelihood, by Metropolis steps with
# Newton proposals (mcmc/censored_regression.pxd). They work on
#
#   point = (moderators' coefficients, deviations' coefficients, 1) / the regression's sd
#
# Without this step the sampler would still be valid. But when each unit says little about its
# delay, the times and their regression are so dependent that drawing them in turn barely moves.

cdef enum:
    TIME_STEPS = 2  # Metropolis steps in a sweep

# `exp_minus` cuts terms under 5e-131 to zero, so a unit's likelihood must be well above that.
cdef double LEAST_LIKELIHOOD = 1e-100


cdef bint draw_time_regression(Chain* chain) noexcept nogil:
    """Updates the regression of one changepoint, chosen at random and left in `chain.current`.

    The units' times for that changepoint are then out of date, and must be drawn next. Of the
    covariance only the inverse, `level.precision`, is updated: step 9 redraws `level.cov`.
    """
    cdef SecondLevel* level = &chain.level
    cdef Py_ssize_t size = level.size, free = level.moderators, n = free + size, i, j
    if not level.times:
        return True
    chain.current = <Py_ssize_t>(uniform(chain.stream) * level.times)
    if chain.sweeps[0] < chain.long_moves_start:
        return True
    cdef Py_ssize_t at = level.linear + chain.current
    cdef double* point = chain.work
    cdef double* prior = point + n
    # The precision is the other values' marginal precision plus v v', where v is minus the
    # deviations' part of `point`, with 1 / sd for the time itself. `old` and `new` are that v.
    cdef double* old = prior + n
    cdef double* new = old + size
    cdef double inverse_sd = sqrt(level.precision[at * size + at])
    for i in range(free):
        point[i] = level.population[i * size + at] * inverse_sd
        prior[i] = level.prior[i * size + at]
    for j in range(size):
        old[j] = level.precision[at * size + j] / inverse_sd
        if j != at:
            point[free + j - (j > at)] = -old[j]
            prior[free + j - (j > at)] = level.cov.scale[j]
    point[n - 1] = inverse_sd

    sum_over_units(chain, find_cell_likelihoods, 0)
    cdef CensoredRegression model = CensoredRegression(
        free, size - 1, prior, level.cov.df, level.cov.scale[at], chain, time_likelihood
    )
    update_censored_regression(chain.stream, &model, point, TIME_STEPS, new + size)

    for i in range(free):
        level.population[i * size + at] = point[i] / point[n - 1]
    for j in range(size):
        new[j] = point[n - 1] if j == at else -point[free + j - (j > at)]
    for i in range(size):
        for j in range(size):
            level.precision[i * size + j] += new[i] * new[j] - old[i] * old[j]
    return True


cdef inline Py_ssize_t first_cell(const Chain* chain, Py_ssize_t bundle) noexcept nogil:
    return chain.data.first_sum[bundle] * chain.level.times


cdef int find_cell_likelihoods(
    void* context, Py_ssize_t bundle, Stream* _stream, lanes* _sums, lanes* work
) noexcept nogil:
    """Each cell's likelihood given the unit's linear coefficients, relative to the largest."""
    cdef Chain* chain = <Chain*>context
    cdef DoseHistory history = history_of(chain, bundle)
    cdef Py_ssize_t times = chain.level.times, random = history.random, row, c, j, k
    cdef const lanes* coef = values_of(&chain.level, bundle)
    cdef const lanes* effect = coef + random
    cdef lanes* upper = chain.cell_upper + first_cell(chain, bundle)
    cdef lanes* likelihood = chain.cell_likelihood + first_cell(chain, bundle)
    cdef lanes* gain = work  # row: the log likelihood of changepoint k there, up to a constant
    cdef int32_t* starts = <int32_t*>(gain + history.rows + 1)
    cdef const lanes* sums
    cdef lanes highest = splat(-INFINITY), residual_sum, jumps
    find_deviation(&chain.level, bundle, work)
    cdef Py_ssize_t count = list_cells(
        &history, coef + chain.level.linear, chain.current, upper, starts,
        gain + history.rows + 1 + most_cells(history.rows, times) * times,
    )
    chain.cell_count[bundle] = count
    clear_lanes(likelihood, count)
    # Given the coefficients, the log likelihood is a sum of one term for each changepoint.
    for k in range(chain.current, times):
        for row in range(history.rows + 1):
            sums = history.dose_sums + row * history.columns
            residual_sum = history.residual_sums[random + row]
            for j in range(random):
                residual_sum = residual_sum - sums[j] * coef[j]
            residual_sum = (
                residual_sum - sums[history.dose_column] * (effect[k] + effect[k + 1]) * 0.5
            )
            gain[row] = residual_sum * (effect[k] - effect[k + 1]) * chain.errors.precision
        for c in range(count):
            likelihood[c] = likelihood[c] + gather(gain, 1, starts + (c * times + k) * LANES)
    # With autocorrelated errors, a changepoint also parts two neighbouring doses (stages.pxi).
    for k in range(times if history.lag_products else 0):
        for j in range(k + 1):
            jumps = (effect[j] - effect[j + 1]) * (effect[k] - effect[k + 1])
            jumps = jumps * (chain.errors.precision / (1 + (j == k)))
            for c in range(count):
                likelihood[c] = likelihood[c] + jumps * straddling_product(
                    &history, starts + c * times * LANES, j, k
                )
    for c in range(count):
        highest = at_least(likelihood[c], highest)
    for c in range(count):
        likelihood[c] = exp_minus(highest - likelihood[c])
        upper[c] = at_most(upper[c], splat(VERY_LARGE))
    return 0


cdef const double* time_likelihood(void* context, const double* point) noexcept nogil:
    """The log likelihood at `point` as a quadratic approximation, or NULL if it underflows."""
    cdef Chain* chain = <Chain*>context
    cdef Py_ssize_t n = chain.level.moderators + chain.level.size
    chain.point = point
    if run_pass(&chain.blocks, add_time_likelihood, chain, quadratic_size(n)) >= 0:
        return NULL
    return chain.blocks.totals


cdef int add_time_likelihood(
    void* context, Py_ssize_t bundle, Stream* _stream, lanes* sums, lanes* score
) noexcept nogil:
    """Adds each unit's log likelihood and score, and the score's outer product as the curvature.

    A mixture's own curvature need not be positive definite (Berndt, Hall, Hall and Hausman 1974).
    """
    cdef Chain* chain = <Chain*>context
    cdef const SecondLevel* level = &chain.level
    cdef Py_ssize_t free = level.moderators, n = free + level.size, count = chain.cell_count[bundle]
    cdef Py_ssize_t at = level.linear + chain.current, c, j
    cdef const lanes* upper = chain.cell_upper + first_cell(chain, bundle)
    cdef const lanes* likelihood = chain.cell_likelihood + first_cell(chain, bundle)
    cdef lanes mixture = splat(0.0), by_index = splat(0.0), by_inverse_sd = splat(0.0)
    cdef lanes index, z, density, change, below
    # Pr(time <= upper) = past + tail, where `past` is 0 or 1 and `tail` is small and signed. Taking
    # their differences separately keeps the accuracy of cells far out in either tail.
    cdef lanes past, tail, last_past = splat(0.0), last_tail = splat(0.0)
    for j in range(free):
        score[j] = traits_of(level, bundle)[j]
    for j in range(level.size):
        if j != at:
            score[free + j - (j > at)] = level.deviation[bundle * level.size + j]
    index = weighted_sum(score, chain.point, n - 1)
    for c in range(count - 1):
        z = upper[c] * chain.point[n - 1] - index
        density = exp_minus(z * z * 0.5)
        tail = scaled_tail(at_most(abs_lanes(z), splat(30.0))) * density
        below = less(z, splat(0.0))
        past = choose(below, splat(0.0), splat(1.0))
        tail = choose(below, tail, -tail)
        mixture = mixture + likelihood[c] * ((past - last_past) + (tail - last_tail))
        change = (likelihood[c] - likelihood[c + 1]) * density
        by_index = by_index - change
        by_inverse_sd = by_inverse_sd + change * upper[c]
        last_past = past
        last_tail = tail
    mixture = mixture + likelihood[count - 1] * ((1.0 - last_past) - last_tail)

    change = splat(INV_SQRT_2PI) / mixture
    for j in range(n - 1):
        score[j] = score[j] * by_index * change
    score[n - 1] = by_inverse_sd * change
    add_outer(sums, splat(1.0), score, n)
    add_scaled_lanes(sums + n * n, splat(1.0), score, n)
    sums[n * n + n] = sums[n * n + n] + log_lanes(mixture)
    return mask_bits(less(splat(LEAST_LIKELIHOOD), mixture)) ^ ALL_LANES

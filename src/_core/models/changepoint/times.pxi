# The population's law of one response time, with the units' own times summed out.
#
# Given a unit's other values, its time is a normal regression on its moderators and their
# deviations, seen only through the likelihood of its cells. When each unit says little about its
# delay, the Gibbs draws of the times and of this regression hold each other still.

cdef enum:
    TIME_STEPS = 2

# A unit's likelihood is a sum of terms that `decay` cuts to zero under 5e-131.
cdef double LEAST_LIKELIHOOD = 1e-100


cdef bint draw_time_regression(Chain* chain) noexcept nogil:
    """For a changepoint chosen at random, left in `focus`. Its times must be drawn next."""
    cdef Level* level = &chain.level
    cdef Py_ssize_t size = level.size, free = level.moderators, n = free + size, i, j
    if not level.times:
        return True
    chain.focus = <Py_ssize_t>(uniform(chain.stream) * level.times)
    if chain.sweeps[0] < chain.settled:
        return True
    cdef Py_ssize_t at = level.linear + chain.focus
    cdef double* point = chain.work
    cdef double* prior = point + n
    cdef double* old = prior + n  # precision = the other values' own + old old'
    cdef double* new = old + size
    cdef double sharpness = sqrt(level.precision[at * size + at])
    for i in range(free):
        point[i] = level.population[i * size + at] * sharpness
        prior[i] = level.prior[i * size + at]
    for j in range(size):
        old[j] = level.precision[at * size + j] / sharpness
        if j != at:
            point[free + j - (j > at)] = -old[j]
            prior[free + j - (j > at)] = level.cov.scale[j]
    point[n - 1] = sharpness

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
    """Given the unit's linear coefficients, and relative to its best cell's."""
    cdef Chain* chain = <Chain*>context
    cdef Spell spell = spell_of(chain, bundle)
    cdef Py_ssize_t times = chain.level.times, random = spell.random, row, c, j, k
    cdef const lanes* coef = values_of(&chain.level, bundle)
    cdef const lanes* effect = coef + random
    cdef lanes* upper = chain.cell_upper + first_cell(chain, bundle)
    cdef lanes* likelihood = chain.cell_likelihood + first_cell(chain, bundle)
    cdef lanes* gain = work  # the log likelihood of each place for one changepoint
    cdef int32_t* starts = <int32_t*>(gain + spell.rows + 1)
    cdef const lanes* sums
    cdef lanes highest = splat(-INFINITY), left
    find_deviation(&chain.level, bundle, work)
    cdef Py_ssize_t count = list_cells(
        &spell, coef + chain.level.linear, chain.focus, upper, starts,
        gain + spell.rows + 1 + most_cells(spell.rows, times) * times,
    )
    chain.cell_count[bundle] = count
    clear_lanes(likelihood, count)
    for k in range(chain.focus, times):
        for row in range(spell.rows + 1):
            sums = spell.dose_sums + row * spell.columns
            left = spell.residual_sums[random + row]
            for j in range(random):
                left = left - sums[j] * coef[j]
            left = left - sums[spell.dose_column] * (effect[k] + effect[k + 1]) * 0.5
            gain[row] = left * (effect[k] - effect[k + 1]) * chain.errors.weight
        for c in range(count):
            likelihood[c] = likelihood[c] + at_start(gain, 1, starts + (c * times + k) * LANES)
    for c in range(count):
        highest = at_least(likelihood[c], highest)
    for c in range(count):
        likelihood[c] = decay(highest - likelihood[c])
        upper[c] = at_most(upper[c], splat(FAR))
    return 0


cdef const double* time_likelihood(void* context, const double* point) noexcept nogil:
    cdef Chain* chain = <Chain*>context
    cdef Py_ssize_t n = chain.level.moderators + chain.level.size
    chain.point = point
    if run_pass(&chain.blocks, add_time_likelihood, chain, quadratic_size(n)) >= 0:
        return NULL
    return chain.blocks.totals


cdef int add_time_likelihood(
    void* context, Py_ssize_t bundle, Stream* _stream, lanes* sums, lanes* score
) noexcept nogil:
    """The curvature is the outer product of the units' scores, as a mixture's may be negative."""
    cdef Chain* chain = <Chain*>context
    cdef const Level* level = &chain.level
    cdef Py_ssize_t free = level.moderators, n = free + level.size, count = chain.cell_count[bundle]
    cdef Py_ssize_t at = level.linear + chain.focus, c, j
    cdef const lanes* upper = chain.cell_upper + first_cell(chain, bundle)
    cdef const lanes* likelihood = chain.cell_likelihood + first_cell(chain, bundle)
    cdef lanes whole = splat(0.0), by_index = splat(0.0), by_sharpness = splat(0.0)
    cdef lanes index, z, density, change, below
    # Pr(time <= upper) = past + tail, of which `past` is 0 or 1: so small cells keep their digits.
    cdef lanes past, tail, last_past = splat(0.0), last_tail = splat(0.0)
    for j in range(free):
        score[j] = traits_of(level, bundle)[j]
    for j in range(level.size):
        if j != at:
            score[free + j - (j > at)] = level.deviation[bundle * level.size + j]
    index = weighted_sum(score, chain.point, n - 1)
    for c in range(count - 1):
        z = upper[c] * chain.point[n - 1] - index
        density = decay(z * z * 0.5)
        tail = scaled_tail(at_most(abs_lanes(z), splat(30.0))) * density
        below = less(z, splat(0.0))
        past = choose(below, splat(0.0), splat(1.0))
        tail = choose(below, tail, -tail)
        whole = whole + likelihood[c] * ((past - last_past) + (tail - last_tail))
        change = (likelihood[c] - likelihood[c + 1]) * density
        by_index = by_index - change
        by_sharpness = by_sharpness + change * upper[c]
        last_past = past
        last_tail = tail
    whole = whole + likelihood[count - 1] * ((1.0 - last_past) - last_tail)

    change = splat(NORMAL_PEAK) / whole
    for j in range(n - 1):
        score[j] = score[j] * by_index * change
    score[n - 1] = by_sharpness * change
    add_outer(sums, splat(1.0), score, n)
    add_scaled_lanes(sums + n * n, splat(1.0), score, n)
    sums[n * n + n] = sums[n * n + n] + log_lanes(whole)
    return mask_bits(less(splat(LEAST_LIKELIHOOD), whole)) ^ 15

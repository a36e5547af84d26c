# Step 7, the delay draw: each unit's response times, with its linear coefficients integrated out.
#
# A delay is ceil(max(response time, 0)), so drawing the time draws the delay. Each time is drawn
# exactly from its distribution given the unit's other times (`draw_time`):
#
#   1. Split the time's range into *cells*, the intervals within which no dosed row changes stage.
#   2. In each cell the outcome is a linear regression. Integrate its coefficients out, which leaves
#      a normal density in the time. Its integral over the cell is the cell's posterior mass.
#   3. Draw a cell in proportion to its mass.
#   4. Draw the time from that cell's normal, truncated to the cell.
#
# delay_cells.pxi does 1 and 2. Running sums (stages.pxi) make a cell's cost independent of the
# number of rows, so the whole draw is linear in them. The coefficients are integrated out because
# effects that were fitted to the current delay would make every other delay look poor.
#
# With several changepoints, a Metropolis step then adds whole periods to one time and takes them
# from the next (`transfer_periods`). While both are positive, later changepoints stay in place.
#
# In this file `mean` holds the bundle's prior means, and the memory after them is scratch.

cdef double LONGEST_TIME = 1e14  # below this, sums of delays are exact in floating point


cdef bint draw_delays(Chain* chain) noexcept nogil:
    """Does nothing if the delays are given."""
    return not chain.level.times or run_checked_pass(
        &chain.blocks, draw_bundle_delays, chain, 0, &chain.failure, "drawing the unit's delay"
    )


cdef Py_ssize_t delay_work(const SecondLevel* level, Py_ssize_t rows) noexcept nogil:
    """The lanes of scratch that a bundle with this many dosed rows needs."""
    cdef Py_ssize_t cells = most_cells(rows, level.changepoints)
    return level.size + cells * (5 + level.changepoints) + 3 * prior_size(level.linear)


cdef int draw_bundle_delays(
    void* context, Py_ssize_t bundle, Stream* stream, lanes* _sums, lanes* mean
) noexcept nogil:
    cdef Chain* chain = <Chain*>context
    cdef SecondLevel* level = &chain.level
    cdef DoseHistory history = history_of(chain, bundle)
    cdef Py_ssize_t k
    cdef int failed
    find_deviation(level, bundle, mean)
    # Start with the time that time_regression.pxi integrated out: the others' draws need it.
    for k in range(chain.current, chain.current + level.times):
        failed = draw_time(chain, bundle, &history, k % level.times, stream, mean)
        if failed:
            return failed
    for k in range(level.times - 1):
        transfer_periods(chain, bundle, &history, k, stream, mean)
    return 0


cdef int draw_time(
    Chain* chain, Py_ssize_t bundle, const DoseHistory* history, Py_ssize_t k, Stream* stream,
    lanes* mean,
) noexcept nogil:
    """Draws response time k of a bundle. Returns the lanes, as bits, that met a bad number."""
    cdef SecondLevel* level = &chain.level
    cdef Py_ssize_t capacity = most_cells(history.rows, history.changepoints)
    cdef Py_ssize_t at = level.linear + k, c  # `at` is the time's index among the values
    cdef lanes* values = values_of(level, bundle)
    cdef lanes* deviation = level.deviation + bundle * level.size
    cdef lanes* upper = mean + level.size + prior_size(level.linear)
    cdef lanes* mass = upper + capacity
    cdef lanes* centre = mass + capacity
    cdef lanes* sd = centre + capacity
    cdef int32_t* starts = <int32_t*>(sd + capacity)
    cdef lanes* work = sd + capacity * (1 + history.changepoints)
    cdef lanes target, chosen = splat(0.0)
    cdef int lane

    # 1 and 2: the cells and their masses.
    cdef ConditionalPrior prior = condition_prior(
        level.precision, mean, deviation, level.size, level.linear, at, mean + level.size
    )
    cdef Py_ssize_t count = list_cells(history, values + level.linear, k, upper, starts, work)
    cdef int failed = find_cell_masses(
        history, &prior, mean[at], chain.errors.precision, count, upper, starts, mass, centre, sd,
        work,
    )
    if failed:
        return failed

    # 3: a cell, by inverting the cumulative masses.
    for c in range(1, count):
        mass[c] = mass[c] + mass[c - 1]
    target = uniform_lanes(stream) * mass[count - 1]
    for c in range(count - 1):
        chosen = chosen + both(less(mass[c], target), splat(1.0))

    # 4: the time within it.
    for lane in range(LANES):
        if chain.data.unit_at[bundle * LANES + lane] >= 0:
            c = <Py_ssize_t>lane_of(chosen, lane)
            (<double*>(values + at))[lane] = truncated_normal(
                stream, lane_of(centre[c], lane), lane_of(sd[c], lane),
                lane_of(upper[c - 1], lane) if c else -INFINITY, lane_of(upper[c], lane),
            )
    deviation[at] = values[at] - mean[at]
    return mask_bits(less(abs_lanes(values[at]), splat(LONGEST_TIME))) ^ ALL_LANES


cdef void transfer_periods(
    Chain* chain, Py_ssize_t bundle, const DoseHistory* history, Py_ssize_t k, Stream* stream,
    lanes* mean,
) noexcept nogil:
    """A random-walk Metropolis step that adds whole periods to time k and takes them from k + 1.

    `draw_time` moves all later changepoints along with its own, so a later one that the data
    locate sharply would stop an earlier one from moving.
    """
    cdef SecondLevel* level = &chain.level
    cdef Py_ssize_t size = level.size, at = level.linear + k
    # The proposal's scale is the prior's conditional sd in the direction (1, -1) of the two times.
    cdef const double* block = level.precision + at * (size + 1)
    cdef double step_sd = 1 / sqrt(block[0] - 2 * block[1] + block[size + 1])
    cdef lanes* pair = values_of(level, bundle) + at
    cdef lanes first = pair[0], second = pair[1], step, accept
    cdef lanes before = log_time_density(chain, bundle, history, at, mean)
    fill_normal(stream, <double*>&step, LANES)
    # Round away from zero, which keeps the proposal symmetric. Empty lanes do not move.
    step = (delay_of(step * step_sd) - delay_of(step * -step_sd)) * traits_of(level, bundle)[0]
    pair[0] = first + step
    pair[1] = second - step
    accept = less(
        log_lanes(uniform_lanes(stream)),
        log_time_density(chain, bundle, history, at, mean) - before,
    )
    pair[0] = choose(accept, pair[0], first)
    pair[1] = choose(accept, pair[1], second)


cdef lanes log_time_density(
    Chain* chain, Py_ssize_t bundle, const DoseHistory* history, Py_ssize_t at, lanes* mean
) noexcept nogil:
    """The log posterior of the current response times, coefficients integrated out.

    It omits a constant. `at` is the index of any one of the times among the values.
    """
    cdef SecondLevel* level = &chain.level
    cdef const lanes* deviation = find_deviation(level, bundle, mean)
    cdef lanes* work = mean + level.size + prior_size(level.linear)
    cdef ConditionalPrior prior = condition_prior(
        level.precision, mean, deviation, level.size, level.linear, at, mean + level.size
    )
    find_starts(history, times_of(level, bundle), <int32_t*>work)
    cdef TimeDensity cell = integrate_cell(
        history, <int32_t*>work, &prior, chain.errors.precision, work + history.changepoints
    )
    return log_lanes(cell.factor) + cell.exponent + deviation[at] * (
        cell.linear_term - cell.precision * deviation[at] * 0.5
    )

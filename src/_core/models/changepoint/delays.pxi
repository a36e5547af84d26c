# The units' response times, drawn exactly with their linear coefficients integrated out.

cdef bint draw_delays(Chain* chain) noexcept nogil:
    """One changepoint at a time, from the one whose times `draw_time_regression` left stale."""
    return not chain.level.times or run_checked_pass(
        &chain.blocks, draw_bundle_delays, chain, 0, &chain.failure, "drawing the unit's delay"
    )


cdef Py_ssize_t delay_work(const Level* level, Py_ssize_t rows) noexcept nogil:
    cdef Py_ssize_t cells = most_cells(rows, level.changepoints)
    return level.size + cells * (5 + level.changepoints) + 3 * belief_size(level.linear)


cdef int draw_bundle_delays(
    void* context, Py_ssize_t bundle, Stream* stream, lanes* _sums, lanes* mean
) noexcept nogil:
    cdef Chain* chain = <Chain*>context
    cdef Level* level = &chain.level
    cdef Spell spell = spell_of(chain, bundle)
    cdef Py_ssize_t k
    cdef int failed
    find_deviation(level, bundle, mean)
    for k in range(chain.focus, chain.focus + level.times):
        failed = draw_time(chain, bundle, &spell, k % level.times, stream, mean)
        if failed:
            return failed
    for k in range(level.times - 1):
        trade_time(chain, bundle, &spell, k, stream, mean)
    return 0


cdef int draw_time(
    Chain* chain, Py_ssize_t bundle, const Spell* spell, Py_ssize_t k, Stream* stream, lanes* mean
) noexcept nogil:
    """Draws the cell, and then the time within it. Scratch follows `mean`."""
    cdef Level* level = &chain.level
    cdef Py_ssize_t room = most_cells(spell.rows, spell.changepoints), at = level.linear + k, c
    cdef lanes* values = values_of(level, bundle)
    cdef lanes* deviation = level.deviation + bundle * level.size
    cdef lanes* upper = mean + level.size + belief_size(level.linear)
    cdef lanes* mass = upper + room
    cdef lanes* centre = mass + room
    cdef lanes* sd = centre + room
    cdef int32_t* starts = <int32_t*>(sd + room)
    cdef lanes* work = sd + room * (1 + spell.changepoints)
    cdef lanes target, passed = splat(0.0)
    cdef int lane
    cdef Belief belief = condition(
        level.precision, mean, deviation, level.size, level.linear, at, mean + level.size
    )
    cdef Py_ssize_t count = list_cells(spell, values + level.linear, k, upper, starts, work)
    cdef int failed = weigh_cells(
        spell, &belief, mean[at], chain.errors.weight, count, upper, starts, mass, centre, sd, work
    )
    if failed:
        return failed

    for c in range(1, count):
        mass[c] = mass[c] + mass[c - 1]
    target = uniform_lanes(stream) * mass[count - 1]
    for c in range(count - 1):
        passed = passed + both(less(mass[c], target), splat(1.0))
    for lane in range(LANES):
        if chain.data.unit_at[bundle * LANES + lane] >= 0:
            c = <Py_ssize_t>lane_of(passed, lane)
            (<double*>(values + at))[lane] = truncated_normal(
                stream, lane_of(centre[c], lane), lane_of(sd[c], lane),
                lane_of(upper[c - 1], lane) if c else -INFINITY, lane_of(upper[c], lane),
            )
    deviation[at] = values[at] - mean[at]
    return mask_bits(less(abs_lanes(values[at]), splat(LONGEST_TIME))) ^ 15


cdef void trade_time(
    Chain* chain, Py_ssize_t bundle, const Spell* spell, Py_ssize_t k, Stream* stream, lanes* mean
) noexcept nogil:
    """A Metropolis step that moves whole periods from time k + 1 to time k.

    `draw_time` shifts all later changepoints too, so a sharp later one would pin an earlier one.
    """
    cdef Level* level = &chain.level
    cdef Py_ssize_t size = level.size, at = level.linear + k
    cdef const double* corner = level.precision + at * (size + 1)
    cdef double spread = 1 / sqrt(corner[0] - 2 * corner[1] + corner[size + 1])
    cdef lanes* pair = values_of(level, bundle) + at
    cdef lanes first = pair[0], second = pair[1], step, accept
    cdef lanes before = log_time_density(chain, bundle, spell, at, mean)
    fill_normal(stream, <double*>&step, LANES)
    step = (delay_of(step * spread) - delay_of(step * -spread)) * traits_of(level, bundle)[0]
    pair[0] = first + step
    pair[1] = second - step
    accept = less(
        log_lanes(uniform_lanes(stream)), log_time_density(chain, bundle, spell, at, mean) - before
    )
    pair[0] = choose(accept, pair[0], first)
    pair[1] = choose(accept, pair[1], second)


cdef lanes log_time_density(
    Chain* chain, Py_ssize_t bundle, const Spell* spell, Py_ssize_t at, lanes* mean
) noexcept nogil:
    """Of a unit's response times as they stand, up to a constant. Scratch follows `mean`."""
    cdef Level* level = &chain.level
    cdef const lanes* deviation = find_deviation(level, bundle, mean)
    cdef lanes* work = mean + level.size + belief_size(level.linear)
    cdef Belief belief = condition(
        level.precision, mean, deviation, level.size, level.linear, at, mean + level.size
    )
    find_starts(spell, times_of(level, bundle), <int32_t*>work)
    cdef Cell cell = integrate_cell(
        spell, <int32_t*>work, &belief, chain.errors.weight, work + spell.changepoints
    )
    return log_lanes(cell.factor) + cell.exponent + deviation[at] * (
        cell.shift - cell.precision * deviation[at] * 0.5
    )


cdef bint find_residual_sums(Chain* chain) noexcept nogil:
    if chain.level.times:
        sum_over_units(chain, sum_residuals, 0)
    return True


cdef int sum_residuals(
    void* context, Py_ssize_t bundle, Stream* _stream, lanes* _sums, lanes* _work
) noexcept nogil:
    """The residual is the outcome less its common terms and what the dose's error explains."""
    cdef Chain* chain = <Chain*>context
    cdef const Data* data = &chain.data
    cdef lanes* sums = spell_of(chain, bundle).residual_sums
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

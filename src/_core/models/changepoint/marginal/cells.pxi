# The sum over the cells and the nodes, with a node in each lane.
#
# `system` is the lower triangle of a symmetric matrix: the values' precision, bordered by their
# linear term and by -2 times the constant. It is factorised in place as L D L', with 1 / D on the
# diagonal. Given those after it, value i is then normal with variance 1 / D[i], and with the mean
# L[size, i] - the sum of L[j, i] * value j.

cdef void list_cells(Unit* unit, Py_ssize_t k, Py_ssize_t start) noexcept nogil:
    """Lists every choice of delays k onward, for a stage k that begins at age `start`.

    All delays that reach past the last dose form one cell, whatever the later delays are.
    """
    cdef double* delays = unit.delays + unit.cells * unit.stages
    cdef Py_ssize_t delay
    if k == unit.times or start >= unit.ages:
        for delay in range(unit.times):  # the next cell shares the earlier delays
            delays[unit.stages + delay] = delays[delay]
        unit.cells += 1
        return
    for delay in range(unit.ages - start + 1):
        unit.delays[unit.cells * unit.stages + k] = delay
        list_cells(unit, k + 1, start + delay)


cdef inline Py_ssize_t node_groups(const Unit* unit) noexcept nogil:
    return (unit.nodes + LANES - 1) // LANES


cdef void weigh_cells(Unit* unit) noexcept nogil:
    """Fills `share` with logs."""
    cdef Py_ssize_t groups = node_groups(unit), cell, group
    cdef lanes value
    for cell in range(unit.cells):
        enter_cell(unit, cell)
        for group in range(groups):
            value = log_cell_integral(unit, unit.weight[group]) + unit.log_mass[group]
            value = value + approximate_log_probability(unit, cell)
            unit.share[cell * groups + group] = choose(
                less(splat(LOG_ZERO), value), value, splat(LOG_ZERO)
            )


cdef Py_ssize_t likeliest_cell(const Unit* unit) noexcept nogil:
    cdef const double* share = <double*>unit.share
    cdef Py_ssize_t stride = node_groups(unit) * LANES, best = 0, i
    for i in range(unit.cells * stride):
        if share[i] > share[best]:
            best = i
    return best // stride


cdef double normalise_cells(Unit* unit) noexcept nogil:
    """Turns the logs in `share` into shares, and returns the log of their sum."""
    cdef Py_ssize_t n = unit.cells * node_groups(unit), i
    cdef double highest = LOG_ZERO, whole = 0
    for i in range(n * LANES):
        highest = max(highest, (<double*>unit.share)[i])
    if not LOG_ZERO < highest < INFINITY:
        return -INFINITY
    for i in range(n):
        unit.share[i] = exp_of_negative(unit.share[i] - highest)
        whole += total(unit.share[i])
    for i in range(n):
        unit.share[i] = unit.share[i] * (1 / whole)
    return highest + log(whole)


cdef inline lanes exp_of_negative(lanes x) noexcept nogil:
    """It stops well short of the subnormal numbers, which are slow."""
    return exp_lanes(at_least(x, splat(-300.0)))


cdef inline void fill_system(
    Unit* unit, lanes weight, Py_ssize_t size, Py_ssize_t linear
) noexcept nogil:
    cdef Py_ssize_t n = size + 1, i, j
    cdef const double* by_target = unit.products + linear * (linear + 1)
    cdef const double* by_gradient = by_target + linear + 1
    cdef const double* by_level = by_gradient + linear + 1
    cdef lanes* border = unit.system + size * n
    cdef lanes* level = unit.system + linear * n
    cdef lanes square = weight * weight
    for i in range(linear):
        for j in range(i + 1):
            unit.system[i * n + j] = (
                square * unit.products[i * (linear + 1) + j] + unit.precision[i * size + j]
            )
        border[i] = square * by_target[i] - weight * by_gradient[i] + unit.prior[i]
    for i in range(linear, size):
        for j in range(i + 1):
            unit.system[i * n + j] = splat(unit.precision[i * size + j])
        border[i] = splat(unit.prior[i])
    border[size] = square * by_target[linear] - weight * (2 * by_gradient[linear]) + (
        unit.prior[size] - 2 * unit.constant
    )
    if unit.dose_level:
        for j in range(linear):
            level[j] = level[j] + weight * by_level[j]
        level[linear] = level[linear] + unit.level_precision
        border[linear] = border[linear] + weight * by_level[linear] + unit.level_gradient


cdef lanes log_cell_integral(Unit* unit, lanes weight) noexcept nogil:
    """The log integral over all the values, ignoring that the times must lie in the current cell.

    Leaves `system` factorised.
    """
    if unit.size == 4 and unit.linear == 3:  # the commonest model, whose loops can then be unrolled
        return factorise(unit, weight, 4, 3)
    return factorise(unit, weight, unit.size, unit.linear)


cdef inline lanes factorise(
    Unit* unit, lanes weight, Py_ssize_t size, Py_ssize_t linear
) noexcept nogil:
    cdef Py_ssize_t n = size + 1, i, j, k
    cdef lanes* system = unit.system
    cdef lanes determinant = splat(1.0), least = splat(1.0), inverse, factor
    fill_system(unit, weight, size, linear)
    for k in range(n - 1):
        determinant, least = determinant * system[k * n + k], at_most(least, system[k * n + k])
        inverse = splat(1.0) / system[k * n + k]
        system[k * n + k] = inverse
        for i in range(n - 1, k, -1):
            factor = system[i * n + k] * inverse
            for j in range(k + 1, i + 1):
                system[i * n + j] = system[i * n + j] - factor * system[j * n + k]
            system[i * n + k] = factor
    return choose(
        less(splat(0.0), least), (system[n * n - 1] + log_lanes(determinant)) * -0.5,
        splat(LOG_ZERO),
    )


cdef inline lanes approximate_log_probability(Unit* unit, Py_ssize_t cell) noexcept nogil:
    """That the times lie in the cell, as a sum over each given the earlier.

    It treats each earlier time as a normal with the mean and variance of its truncated
    distribution, so it is exact for one time.
    """
    cdef Py_ssize_t size = unit.size, n = size + 1, k, at, j
    cdef double remaining = unit.ages, delay  # periods through the last dose
    cdef lanes value = splat(0.0), mean, variance, factor, sd, low, high, log_prob, below, above
    for k in range(unit.times):
        if remaining <= 0:
            break
        at, delay = size - 1 - k, unit.delays[cell * unit.stages + k]
        mean, variance = unit.system[size * n + at], unit.system[at * n + at]
        for j in range(at + 1, size):
            factor = unit.system[j * n + at]
            mean = mean - factor * unit.time_mean[j]
            variance = variance + factor * factor * unit.time_variance[j]
        sd = sqrt_lanes(variance)
        low, high = (delay - 1 - mean) / sd, (delay - mean) / sd
        if delay == 0:
            low, log_prob = splat(-1e100), log_cdf_lanes(high)
        elif delay == remaining:
            high, log_prob = splat(1e100), log_cdf_lanes(-low)
        else:
            log_prob = log_interval_lanes(low, high)
        value, remaining = value + log_prob, remaining - delay
        if remaining > 0 and k + 1 < unit.times:
            below = exp_of_negative(low * low * -0.5 - LOG_SQRT_TWO_PI - log_prob)
            above = exp_of_negative(high * high * -0.5 - LOG_SQRT_TWO_PI - log_prob)
            unit.time_mean[at] = mean + sd * at_most(at_least(below - above, low), high)
            factor = 1.0 + low * below - high * above - (below - above) * (below - above)
            unit.time_variance[at] = variance * at_most(at_least(factor, splat(0.0)), splat(1.0))
    return value


cdef inline lanes cdf_factor(lanes x) noexcept nogil:
    """Phi(x) / exp(lower_tail_exponent(x))."""
    cdef lanes tail = scaled_tail(abs_lanes(x))
    return choose(less(x, splat(0.0)), tail, 1.0 - tail * exp_of_negative(x * x * -0.5))


cdef inline lanes log_cdf_lanes(lanes x) noexcept nogil:
    return lower_tail_exponent(x) + log_lanes(cdf_factor(x))


cdef inline lanes log_interval_lanes(lanes low, lanes high) noexcept nogil:
    """log(Phi(high) - Phi(low)), from the interval's mirror image if that lies lower."""
    low, high = at_most(low, -high), at_most(high, -low)
    cdef lanes exponent = lower_tail_exponent(high)
    cdef lanes rest = cdf_factor(high) - scaled_tail(-low) * exp_of_negative(
        low * low * -0.5 - exponent
    )
    return exponent + log_lanes(at_least(rest, splat(1e-300)))


cdef inline double conditional_mean(const Unit* unit, Py_ssize_t at, int lane) noexcept nogil:
    """Of a value, given those after it in `value`."""
    cdef Py_ssize_t n = unit.size + 1, j
    cdef double mean = lane_of(unit.system[unit.size * n + at], lane)
    for j in range(at + 1, unit.size):
        mean -= lane_of(unit.system[j * n + at], lane) * unit.value[j]
    return mean

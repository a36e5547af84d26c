# The correction of the sum over the cells and nodes, by importance sampling.
#
# The response times are drawn by the Geweke-Hajivassiliou-Keane (GHK) simulator, and the other
# values given them. Censoring bounds a dose level on one side only, so its other tail is longer
# than the quadratics imply. It is therefore drawn from a logistic distribution, which keeps the
# ratios' variance finite, at quantiles that the golden ratio spreads evenly.

cdef double LEVEL_SCALE = 0.62  # of that logistic, in sds of the normal that it replaces
# That adds a variance of about this over the samples squared, from tails that a pilot run misses.
cdef double LEVEL_NOISE = 0.15
cdef double GOLDEN = 0.6180339887498949

cdef enum:
    TRIAL_SAMPLES = 6
    MOST_SAMPLES = 512


cdef double mean_importance_ratio(
    Unit* unit, Stream* stream, Py_ssize_t samples, bint expanded, double* mean_square
) noexcept nogil:
    """The mean ratio of the exact integrand to its approximation, over importance samples.

    Cells and nodes are chosen by systematic sampling from their shares. Also writes the ratios'
    mean square about one.
    """
    cdef double position = uniform(stream), quantile = uniform(stream) if unit.dose_level else 0
    cdef double whole = 0, squares = 0, ratio
    cdef Py_ssize_t groups = node_groups(unit), taken = 0, ready, cell, node, group
    cdef lanes approximation = splat(0.0)
    cdef int lane
    for cell in range(unit.cells):
        ready = -1  # the group of nodes that `system` holds
        for node in range(unit.nodes):
            group, lane = node // LANES, node % LANES
            position -= samples * lane_of(unit.share[cell * groups + group], lane)
            while position < 0:
                if ready != group:
                    enter_cell(unit, cell)
                    log_cell_integral(unit, unit.weight[group])
                    approximation, ready = approximate_log_probability(unit, cell), group
                ratio = draw_times(unit, cell, lane, stream) - lane_of(approximation, lane)
                if unit.dose_level:
                    quantile += GOLDEN - floor(quantile + GOLDEN)
                    ratio += set_dose_level(unit, lane, quantile)
                draw_linear_values(unit, lane, stream)
                if expanded:
                    ratio += log_censoring_ratio(unit, lane_of(unit.weight[group], lane))
                ratio = exp(ratio)
                whole, squares = whole + ratio, squares + (ratio - 1) * (ratio - 1)
                taken, position = taken + 1, position + 1
    mean_square[0] = squares / taken if squares < INFINITY else INFINITY
    return whole / taken


cdef inline double conditional_sd(const Unit* unit, Py_ssize_t at, int lane) noexcept nogil:
    return sqrt(lane_of(unit.system[at * (unit.size + 2)], lane))


cdef double draw_times(Unit* unit, Py_ssize_t cell, int lane, Stream* stream) noexcept nogil:
    """Returns the log probability of the cell, as a sum over each time given the earlier."""
    cdef double value = 0, remaining = unit.ages, mean, sd, delay, low, high
    cdef Py_ssize_t k, at
    for k in range(unit.times):
        at, delay = unit.size - 1 - k, unit.delays[cell * unit.stages + k]
        mean, sd = conditional_mean(unit, at, lane), conditional_sd(unit, at, lane)
        if remaining <= 0:
            unit.value[at] = mean + sd * normal(stream)
            continue
        low, high = delay - 1 if delay else -INFINITY, delay if delay < remaining else INFINITY
        remaining -= delay
        value += log_normal_interval((low - mean) / sd, (high - mean) / sd)
        unit.value[at] = truncated_normal(stream, mean, sd, low, high)
    return value


cdef inline double set_dose_level(Unit* unit, int lane, double quantile) noexcept nogil:
    """Returns the log of the normal's density over the logistic's."""
    cdef double below = max(quantile, 1e-17), above = max(1 - quantile, 1e-17)
    cdef double z = LEVEL_SCALE * log(below / above)
    unit.value[unit.linear] = (
        conditional_mean(unit, unit.linear, lane) + conditional_sd(unit, unit.linear, lane) * z
    )
    return log(LEVEL_SCALE / (below * above)) - z * z / 2 - LOG_SQRT_TWO_PI


cdef inline void draw_linear_values(Unit* unit, int lane, Stream* stream) noexcept nogil:
    """The effects reach an undosed row only through a lag, so only robust errors need them."""
    cdef Py_ssize_t at
    for at in range(unit.linear - 1, (0 if unit.robust else unit.stages) - 1, -1):
        unit.value[at] = (
            conditional_mean(unit, at, lane) + conditional_sd(unit, at, lane) * normal(stream)
        )


cdef inline double log_normal_interval(double low, double high) noexcept nogil:
    """log(Phi(high) - Phi(low))."""
    if low > -high:
        low, high = -high, -low
    cdef double top = log_normal_cdf(high)
    return top + log1p(-exp(log_normal_cdf(low) - top)) if low > -INFINITY else top

# The quadratic approximation of each log probability of censoring, by Newton steps toward the
# values' mode. One expansion serves all cells and nodes. A poor one adds noise, but no bias.

cdef enum:
    NEWTON_STEPS = 2


cdef void expand_given_undosed_rows(Unit* unit) noexcept nogil:
    """Leaves out the dosed rows' outcomes, since the cell is not yet known."""
    cdef int step
    for step in range(NEWTON_STEPS):
        sum_rows(unit, False, EXPANDED if step else OMITTED)
        expand_at_mode(unit, 0, 1)
    sum_rows(unit, True, EXPANDED)


cdef void expand_in_cell(Unit* unit, Py_ssize_t cell, double log_weight) noexcept nogil:
    cdef int _
    for _ in range(NEWTON_STEPS):
        expand_at_mode(unit, cell, exp(log_weight))
        sum_rows(unit, True, EXPANDED)


cdef void expand_at_mode(Unit* unit, Py_ssize_t cell, double weight) noexcept nogil:
    cdef Py_ssize_t at, r
    cdef Row* row
    enter_cell(unit, cell)
    log_cell_integral(unit, splat(weight))
    for at in range(unit.size - 1, -1, -1):
        unit.value[at] = conditional_mean(unit, at, 0)
    for r in range(unit.rows):
        if unit.dose[r] == 0:
            row = unit.row + r
            row.probit = probit_at_values(unit, r, weight)
            row.log_cdf = log_normal_cdf(row.probit)
            row.hazard = exp(-row.probit * row.probit / 2 - LOG_SQRT_TWO_PI - row.log_cdf)
            row.bend = min(max(row.hazard * (row.hazard + row.probit), 0.0), 1.0)


cdef inline double probit_at_values(const Unit* unit, Py_ssize_t r, double weight) noexcept nogil:
    """For an undosed row, at `value` and in the current cell."""
    cdef const Row* row = unit.row + r
    cdef Py_ssize_t stage = 0
    cdef double error = row.target - dot(
        unit.terms + r * unit.random, unit.value + unit.stages, unit.random
    )
    if unit.robust and r > 0 and unit.dose[r - 1] > 0:
        while unit.edge[stage + 1] < r:
            stage += 1
        error += row.lag_scale * unit.dose[r - 1] * unit.value[stage]
    return probit_at(unit, r, weight * error, unit.value[unit.linear] if unit.dose_level else 0)


cdef double log_censoring_ratio(const Unit* unit, double weight) noexcept nogil:
    """Of the exact probabilities to their approximations, at `value` and in the current cell."""
    cdef double value = 0, probit
    cdef Py_ssize_t r
    for r in range(unit.rows):
        if unit.dose[r] == 0:
            probit = probit_at_values(unit, r, weight)
            value += log_normal_cdf(probit)
            value -= expanded_log_cdf(unit.row + r, probit - unit.row[r].probit)
    return value

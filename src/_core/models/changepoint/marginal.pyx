"""A unit's likelihood in the changepoint model, with all of its own variables integrated out.

Given a *cell*, which is a delay for each changepoint, the outcomes are linear in the unit's values,
so its effects and coefficients integrate out exactly. Two things do not: the chance that the
response times lie in the cell, and the chance that each undosed row's dose was censored, which
leans on the coefficients. Each cell is first weighed with approximations to both. Importance
sampling then corrects the sum, without bias, and is skipped where the sum is exact.

Values run: effects, coefficients, response times from the last to the first. So substituting back
through a precision's root draws the first time first.
"""

from libc.math cimport INFINITY, exp, log, log1p, sqrt
from libc.stdint cimport int64_t

from arrays cimport as_doubles, as_int64, as_streams, new_doubles
from linalg.small_matrix cimport (
    add_scaled, cholesky, clear, copy, dot, solve_lower, solve_lower_transposed,
)
from mktbayes_random cimport Stream, normal, truncated_normal, uniform
from simd.special cimport log_normal_cdf

cdef double LOG_ROOT_TWO_PI = 0.9189385332046727

cdef enum:
    TRIAL_SAMPLES = 6
    MOST_SAMPLES = 512


cdef struct Unit:
    Py_ssize_t stages, random, times, size, rows, ages, cells
    const int64_t* fixed  # delays, if there are no times
    # By row.
    const double* terms
    const double* dose
    const int64_t* age
    const double* residual
    const double* offset  # an undosed row is censored with chance Phi(offset + lean * its terms)
    double weight[2]  # of an undosed and of a dosed row
    double lean
    double* site  # row x (where that log chance was expanded, its value, slope and curvature)
    double* sums  # age x (terms, dose, residual), each times the dose, over the rows before
    double* base  # the precision, and then the shift, of all but the effects' data
    double* system
    double* value
    double* variance
    double* cell  # x (log weight, delays)


def fill_unit_likelihoods(
    rows, residuals, offsets, errors, means, precisions, stream_state, Py_ssize_t samples,
    double variance, out,
):
    """Points x units. `errors` has each point's two weights and lean. Constants are left out.

    A unit gets at least `samples`, and more if its log likelihood needs them to reach `variance`.
    """
    cdef Py_ssize_t points = out.shape[0], units = out.shape[1], n = len(rows.dose), point, i, row
    cdef list owner = []
    cdef Unit unit
    unit.stages, unit.random, unit.times = rows.stages, rows.terms.shape[1], rows.times
    cdef Py_ssize_t size = unit.stages + unit.random + unit.times
    cdef const int64_t* first = as_int64(rows.first_row, units + 1)
    cdef const double* terms = as_doubles(rows.terms, n * unit.random)
    cdef const double* dose = as_doubles(rows.dose, n)
    cdef const int64_t* age = as_int64(rows.age, n)
    cdef const double* residual = as_doubles(residuals, points * n)
    cdef const double* offset = as_doubles(offsets, points * n)
    cdef const double* error = as_doubles(errors, points * 3)
    cdef const double* mean = as_doubles(means, points * units * size)
    cdef const double* precision = as_doubles(precisions, points * size * size)
    cdef double* result = as_doubles(out, points * units)
    cdef Stream* stream = as_streams(stream_state, 1)
    unit.size, unit.fixed = size, as_int64(rows.delays, unit.stages - 1)
    unit.site = new_doubles(owner, 4 * n)
    unit.sums = new_doubles(owner, (rows.age.max() + 2) * (unit.random + 2))
    unit.base = new_doubles(owner, 2 * size * (size + 1) + size)
    unit.system, unit.value = unit.base + size * (size + 1), unit.base + 2 * size * (size + 1)
    unit.variance = new_doubles(owner, size)
    unit.cell = new_doubles(owner, (rows.most_cells + 1) * unit.stages)
    with nogil:
        for point in range(points):
            unit.weight[0], unit.weight[1] = error[3 * point], error[3 * point + 1]
            unit.lean = error[3 * point + 2]
            for i in range(units):
                row, unit.rows = first[i], first[i + 1] - first[i]
                unit.terms, unit.dose, unit.age = terms + row * unit.random, dose + row, age + row
                unit.residual, unit.offset = residual + point * n + row, offset + point * n + row
                result[point * units + i] = unit_likelihood(
                    &unit, mean + (point * units + i) * size, precision + point * size * size,
                    stream, samples, variance,
                )


cdef double unit_likelihood(
    Unit* unit, const double* mean, const double* precision, Stream* stream, Py_ssize_t samples,
    double variance,
) noexcept nogil:
    cdef double value = find_base(unit, mean, precision), most = -INFINITY, whole = 0, scatter
    cdef Py_ssize_t c, stride = unit.stages
    unit.cells = 0
    list_cells(unit, 0, 0)
    for c in range(unit.cells):
        most = max(most, unit.cell[c * stride])
    if not (most > -INFINITY and value > -INFINITY):
        return -INFINITY
    for c in range(unit.cells):
        whole += exp(unit.cell[c * stride] - most)
    value += most + log(whole)
    if unit.times > 1 or unit.lean:
        # A trial sets the number of samples, and is then thrown away, lest it bias them.
        correct(unit, stream, TRIAL_SAMPLES, most + log(whole), &scatter)
        samples = max(samples, <Py_ssize_t>min(MOST_SAMPLES, scatter / variance))
        value += log(correct(unit, stream, samples, most + log(whole), &scatter))
    return value


cdef double find_base(Unit* unit, const double* mean, const double* precision) noexcept nogil:
    """Takes in the prior and all that no cell changes. Returns its part of the log likelihood."""
    cdef Py_ssize_t size = unit.size, width = unit.random + 2, row, i
    cdef double* shift = unit.base + size * size
    cdef double* sums
    cdef double value = 0, weight
    copy(unit.base, precision, size * size)
    copy(unit.system, precision, size * size)
    if not cholesky(unit.system, size):
        return -INFINITY
    for i in range(size):
        shift[i] = dot(precision + i * size, mean, size)
        value += log(unit.system[i * size + i]) - shift[i] * mean[i] / 2
    unit.ages = 0
    for row in range(unit.rows):
        weight = unit.weight[unit.dose[row] > 0]
        value -= weight * unit.residual[row] * unit.residual[row] / 2
        if unit.dose[row] > 0:
            unit.ages = unit.age[row] + 1
        else:
            add_row(unit, unit.base, row, weight, weight * unit.residual[row])
    value += add_censoring(unit)

    clear(unit.sums, (unit.ages + 1) * width)
    for row in range(unit.rows):
        if unit.dose[row] > 0:
            add_row(unit, unit.base, row, unit.weight[1], unit.weight[1] * unit.residual[row])
            sums, weight = unit.sums + (unit.age[row] + 1) * width, unit.weight[1] * unit.dose[row]
            add_scaled(sums, weight, unit.terms + row * unit.random, unit.random)
            sums[width - 2] += weight * unit.dose[row]
            sums[width - 1] += weight * unit.residual[row]
    for i in range(unit.ages * width):
        unit.sums[i + width] += unit.sums[i]
    return value


cdef inline void add_row(
    const Unit* unit, double* system, Py_ssize_t row, double weight, double pull
) noexcept nogil:
    cdef const double* terms = unit.terms + row * unit.random
    cdef Py_ssize_t j, at = unit.stages
    for j in range(unit.random):
        add_scaled(system + (at + j) * unit.size + at, weight * terms[j], terms, j + 1)
    add_scaled(system + unit.size * unit.size + at, pull, terms, unit.random)


cdef double add_censoring(Unit* unit) noexcept nogil:
    """Each log chance as a parabola, about the coefficients' mode given the undosed rows."""
    cdef Py_ssize_t size = unit.size, area = size * (size + 1), row
    cdef double value = 0, level, x, hazard
    cdef double* site
    cdef int _
    copy(unit.system, unit.base, area)
    for _ in range(2 if unit.lean else 0):
        if not cholesky(unit.system, size):
            return -INFINITY
        copy(unit.value, unit.system + size * size, size)
        solve_lower(unit.system, unit.value, size)
        solve_lower_transposed(unit.system, unit.value, size)
        copy(unit.system, unit.base, area)
        value = 0
        for row in range(unit.rows):
            if unit.dose[row] == 0:
                site, level = unit.site + 4 * row, own_level(unit, row)
                x = unit.offset[row] + unit.lean * level
                site[0], site[1] = level, log_normal_cdf(x)
                hazard = exp(-x * x / 2 - LOG_ROOT_TWO_PI - site[1])
                site[2] = unit.lean * hazard
                site[3] = unit.lean * unit.lean * min(max(hazard * (hazard + x), 0.0), 1.0)
                add_row(unit, unit.system, row, site[3], site[2] + site[3] * level)
                value += site[1] - level * (site[2] + site[3] * level / 2)
    copy(unit.base, unit.system, area)
    for row in range(0 if unit.lean else unit.rows):
        value += log_normal_cdf(unit.offset[row]) if unit.dose[row] == 0 else 0
    return value


cdef inline double own_level(const Unit* unit, Py_ssize_t row) noexcept nogil:
    return dot(unit.terms + row * unit.random, unit.value + unit.stages, unit.random)


cdef void list_cells(Unit* unit, Py_ssize_t k, Py_ssize_t start) noexcept nogil:
    """A delay that reaches past the last dose takes all longer ones, and ends the cell."""
    cdef double* cell = unit.cell + unit.cells * unit.stages
    cdef Py_ssize_t delay
    if k == unit.times or start >= unit.ages:
        cell[0] = weigh_cell(unit, cell + 1)
        cell[0] += follow_times(unit, cell + 1, NULL)  # which reads the root that was just left
        copy(cell + unit.stages, cell, unit.stages)  # the next cell shares the earlier delays
        unit.cells += 1
        return
    for delay in range(unit.ages - start + 1):
        unit.cell[unit.cells * unit.stages + 1 + k] = delay
        list_cells(unit, k + 1, start + delay)


cdef double weigh_cell(Unit* unit, const double* delays) noexcept nogil:
    """The log integral over all the values. Leaves the precision's root, and the shift under it."""
    cdef Py_ssize_t size = unit.size, width = unit.random + 2, start = 0, end, stage, j
    cdef double* shift = unit.system + size * size
    cdef const double* low
    cdef const double* high
    cdef double root = 1
    copy(unit.system, unit.base, size * (size + 1))
    for stage in range(unit.stages):
        end = unit.ages
        if stage < unit.stages - 1 and start < end:
            end = min(end, start + (<Py_ssize_t>delays[stage] if unit.times else unit.fixed[stage]))
        low, high, start = unit.sums + start * width, unit.sums + end * width, end
        for j in range(unit.random):
            unit.system[(unit.stages + j) * size + stage] += high[j] - low[j]
        unit.system[stage * (size + 1)] += high[width - 2] - low[width - 2]
        shift[stage] += high[width - 1] - low[width - 1]
    if not cholesky(unit.system, size):
        return -INFINITY
    solve_lower(unit.system, shift, size)
    for j in range(size):
        root *= unit.system[j * (size + 1)]
    return dot(shift, shift, size) / 2 - log(root)


cdef double follow_times(Unit* unit, const double* delays, Stream* stream) noexcept nogil:
    """The log chance of each time's interval, given those before it: Geweke, Hajivassiliou and
    Keane's path. With a stream the times and the coefficients are drawn. Without, each time is
    taken for a normal with its mean and variance in the interval."""
    cdef Py_ssize_t size = unit.size, k, at, j
    cdef double value = 0, left = unit.ages, mean, sd, spread, low, high, chance, below, above
    for k in range(unit.times + (unit.random if stream else 0)):
        if left <= 0 and not stream:
            break
        at = size - 1 - k
        mean, sd, spread = unit.system[size * size + at], 1 / unit.system[at * (size + 1)], 1
        for j in range(at + 1, size):
            mean -= unit.system[j * size + at] * unit.value[j]
            spread += unit.system[j * size + at] * unit.system[j * size + at] * unit.variance[j]
        mean *= sd
        if k >= unit.times or left <= 0:
            unit.value[at] = mean + sd * normal(stream)
            continue
        sd *= 1 if stream else sqrt(spread)
        low = delays[k] - 1 if delays[k] else -INFINITY
        high, left = delays[k] if delays[k] < left else INFINITY, left - delays[k]
        chance = log_between((low - mean) / sd, (high - mean) / sd)
        value += chance
        if stream:
            unit.value[at] = truncated_normal(stream, mean, sd, low, high)
        elif left > 0 and k + 1 < unit.times:
            low, high = max((low - mean) / sd, -1e100), min((high - mean) / sd, 1e100)
            below = exp(-low * low / 2 - LOG_ROOT_TWO_PI - chance)
            above = exp(-high * high / 2 - LOG_ROOT_TWO_PI - chance)
            unit.value[at] = mean + sd * min(max(below - above, low), high)
            spread = 1 + low * below - high * above - (below - above) * (below - above)
            unit.variance[at] = sd * sd * min(max(spread, 0.0), 1.0)
    return value


cdef double correct(
    Unit* unit, Stream* stream, Py_ssize_t samples, double whole, double* scatter
) noexcept nogil:
    """The mean ratio of the true weight to the approximate one, over evenly spaced cells, and
    its mean square about one."""
    cdef double position = uniform(stream), total = 0, squares = 0, integral = 0, ratio, gap
    cdef Py_ssize_t taken = 0, c, row
    cdef double* cell
    cdef double* site
    cdef bint ready
    for c in range(unit.cells):
        cell, ready = unit.cell + c * unit.stages, False
        position -= samples * exp(cell[0] - whole)
        while position < 0:
            if not ready:
                integral, ready = weigh_cell(unit, cell + 1), True
            ratio = integral + follow_times(unit, cell + 1, stream) - cell[0]
            for row in range(unit.rows if unit.lean else 0):
                if unit.dose[row] == 0:
                    site = unit.site + 4 * row
                    gap = own_level(unit, row) - site[0]
                    ratio += log_normal_cdf(unit.offset[row] + unit.lean * (site[0] + gap))
                    ratio -= site[1] + gap * (site[2] - site[3] * gap / 2)
            ratio = exp(ratio)
            total, squares = total + ratio, squares + (ratio - 1) * (ratio - 1)
            taken, position = taken + 1, position + 1
    scatter[0] = squares / taken if squares < INFINITY else INFINITY
    return total / taken


cdef inline double log_between(double low, double high) noexcept nogil:
    if low > -high:
        low, high = -high, -low
    cdef double top = log_normal_cdf(high)
    return top + log1p(-exp(log_normal_cdf(low) - top)) if low > -INFINITY else top

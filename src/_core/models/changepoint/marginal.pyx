"""A unit's likelihood in the changepoint model, with all of the unit's values integrated out.

Here a *cell* is a choice of delay for each changepoint. Within a cell the outcomes are linear in
the unit's effects and coefficients, which therefore integrate out exactly. Two factors have no
closed form: the probability that the response times lie in the cell, and the probability that each
undosed row was censored, which depends on the coefficients if the dose is endogenous. So:

1. Approximate each log probability of censoring by a quadratic (`add_censoring`).
2. Sum over the cells, with an approximate probability for each (`list_cells`).
3. Correct the sum without bias, by importance sampling (`mean_importance_ratio`). This is skipped
   where the sum is exact.

The values are ordered: effects, coefficients, response times from the last to the first. Back
substitution through their precision's Cholesky factor then reaches the first time first.
"""

from libc.math cimport INFINITY, exp, log, log1p, sqrt
from libc.stdint cimport int64_t

from arrays cimport as_doubles, as_int64, as_streams, new_doubles
from linalg.small_matrix cimport (
    add_scaled, cholesky, clear, copy, dot, solve_lower, solve_lower_transposed,
)
from mktbayes_random cimport Stream, normal, truncated_normal, uniform
from simd.special cimport log_normal_cdf

cdef double LOG_SQRT_TWO_PI = 0.9189385332046727

cdef enum:
    TRIAL_SAMPLES = 6
    MOST_SAMPLES = 512


cdef struct Unit:
    # `size` counts the values, and `ages` the periods from entry through the last dose.
    Py_ssize_t stages, random, times, size, rows, ages, cells
    const int64_t* fixed  # the delays, if they are given
    const double* terms  # row x random
    const double* dose  # row
    const int64_t* age  # row: periods since entry
    const double* residual  # row: the outcome less all but the unit's own terms and the noise
    # An undosed row is censored with probability Phi(offset + slope * terms' coefficients).
    const double* offset  # row
    double slope
    double weight[2]  # the noise's precision in an undosed row and in a dosed row
    # row x 4: the point at which that log probability was expanded, and its value, gradient and
    # curvature there
    double* expansion
    double* sums  # age x (terms, dose, residual): running sums of each * dose * weight
    # Normals in canonical form, (size + 1) x size: the precision, and then the linear term.
    double* base  # the part that is the same in every cell
    double* system  # that of the current cell, factorised in place
    double* value  # size: a draw of the values, or their means
    double* variance  # size: of the response times within their intervals
    double* cell  # cell x (log weight, delays)


def fill_unit_likelihoods(
    rows, residuals, offsets, errors, means, precisions, stream_state, Py_ssize_t samples,
    double variance, out,
):
    """Fills `out` (point x unit) with log likelihoods, less constants, at points of the parameters.

    `residuals` and `offsets` are point x row, and `errors` is point x (two weights, slope), all as
    in `Unit`. `means` (point x unit x value) and `precisions` (point x value x value) are the
    prior. A unit gets at least `samples` importance samples, and more if its log likelihood needs
    them to have no more than this `variance`.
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
    unit.expansion = new_doubles(owner, 4 * n)
    unit.sums = new_doubles(owner, (rows.age.max() + 2) * (unit.random + 2))
    unit.base = new_doubles(owner, 2 * size * (size + 1) + size)
    unit.system, unit.value = unit.base + size * (size + 1), unit.base + 2 * size * (size + 1)
    unit.variance = new_doubles(owner, size)
    unit.cell = new_doubles(owner, (rows.most_cells + 1) * unit.stages)
    with nogil:
        for point in range(points):
            unit.weight[0], unit.weight[1] = error[3 * point], error[3 * point + 1]
            unit.slope = error[3 * point + 2]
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
    """The log of an unbiased estimate of the unit's likelihood."""
    cdef double value = build_base_system(unit, mean, precision)
    cdef double highest = -INFINITY, total = 0, mean_square
    cdef Py_ssize_t c, stride = unit.stages
    unit.cells = 0
    list_cells(unit, 0, 0)
    for c in range(unit.cells):
        highest = max(highest, unit.cell[c * stride])
    if not (highest > -INFINITY and value > -INFINITY):
        return -INFINITY
    for c in range(unit.cells):
        total += exp(unit.cell[c * stride] - highest)
    value += highest + log(total)
    if unit.times > 1 or unit.slope:
        # A pilot run sets the number of samples. Reusing its draws would bias the estimate.
        mean_importance_ratio(unit, stream, TRIAL_SAMPLES, highest + log(total), &mean_square)
        samples = max(samples, <Py_ssize_t>min(MOST_SAMPLES, mean_square / variance))
        value += log(
            mean_importance_ratio(unit, stream, samples, highest + log(total), &mean_square)
        )
    return value


cdef double build_base_system(
    Unit* unit, const double* mean, const double* precision
) noexcept nogil:
    """Fills `base` and `sums`. Returns the part of the log likelihood that all cells share."""
    cdef Py_ssize_t size = unit.size, width = unit.random + 2, row, i
    cdef double* linear_term = unit.base + size * size
    cdef double* sums
    cdef double value = 0, weight
    copy(unit.base, precision, size * size)
    copy(unit.system, precision, size * size)
    if not cholesky(unit.system, size):
        return -INFINITY
    for i in range(size):
        linear_term[i] = dot(precision + i * size, mean, size)
        value += log(unit.system[i * size + i]) - linear_term[i] * mean[i] / 2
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
    const Unit* unit, double* system, Py_ssize_t row, double weight, double gradient
) noexcept nogil:
    """For a row's terms x, adds weight * x x' to the precision, gradient * x to the linear term."""
    cdef const double* terms = unit.terms + row * unit.random
    cdef Py_ssize_t j, at = unit.stages
    for j in range(unit.random):
        add_scaled(system + (at + j) * unit.size + at, weight * terms[j], terms, j + 1)
    add_scaled(system + unit.size * unit.size + at, gradient, terms, unit.random)


cdef double add_censoring(Unit* unit) noexcept nogil:
    """Adds the quadratic approximation of each log probability of censoring to `base`.

    Two Newton steps expand it near the coefficients' mode given the undosed rows. Returns the
    approximations' constant terms, or with a slope of zero the exact log probabilities.
    """
    cdef Py_ssize_t size = unit.size, area = size * (size + 1), row
    cdef double value = 0, fitted, x, hazard
    cdef double* expansion
    cdef int _
    copy(unit.system, unit.base, area)
    for _ in range(2 if unit.slope else 0):
        if not cholesky(unit.system, size):
            return -INFINITY
        copy(unit.value, unit.system + size * size, size)
        solve_lower(unit.system, unit.value, size)
        solve_lower_transposed(unit.system, unit.value, size)
        copy(unit.system, unit.base, area)
        value = 0
        for row in range(unit.rows):
            if unit.dose[row] == 0:
                expansion, fitted = unit.expansion + 4 * row, random_part(unit, row)
                x = unit.offset[row] + unit.slope * fitted
                expansion[0], expansion[1] = fitted, log_normal_cdf(x)
                hazard = exp(-x * x / 2 - LOG_SQRT_TWO_PI - expansion[1])
                expansion[2] = unit.slope * hazard
                expansion[3] = unit.slope * unit.slope * min(max(hazard * (hazard + x), 0.0), 1.0)
                add_row(unit, unit.system, row, expansion[3], expansion[2] + expansion[3] * fitted)
                value += expansion[1] - fitted * (expansion[2] + expansion[3] * fitted / 2)
    copy(unit.base, unit.system, area)
    for row in range(0 if unit.slope else unit.rows):
        value += log_normal_cdf(unit.offset[row]) if unit.dose[row] == 0 else 0
    return value


cdef inline double random_part(const Unit* unit, Py_ssize_t row) noexcept nogil:
    """The row's random terms times the coefficients in `unit.value`."""
    return dot(unit.terms + row * unit.random, unit.value + unit.stages, unit.random)


cdef void list_cells(Unit* unit, Py_ssize_t k, Py_ssize_t start) noexcept nogil:
    """Lists and weighs every choice of delays k onward, for a stage k that begins at age `start`.

    All delays that reach past the last dose form one cell, whatever the later delays are.
    """
    cdef double* cell = unit.cell + unit.cells * unit.stages
    cdef Py_ssize_t delay
    if k == unit.times or start >= unit.ages:
        cell[0] = log_cell_integral(unit, cell + 1)
        cell[0] += ghk_log_probability(unit, cell + 1, NULL)  # uses that Cholesky factor
        copy(cell + unit.stages, cell, unit.stages)  # the next cell shares the earlier delays
        unit.cells += 1
        return
    for delay in range(unit.ages - start + 1):
        unit.cell[unit.cells * unit.stages + 1 + k] = delay
        list_cells(unit, k + 1, start + delay)


cdef double log_cell_integral(Unit* unit, const double* delays) noexcept nogil:
    """The log integral over all the values, ignoring that the times must lie in the cell.

    Leaves in `system` the precision's Cholesky factor L, and L^-1 times the linear term.
    """
    cdef Py_ssize_t size = unit.size, width = unit.random + 2, start = 0, end, stage, j
    cdef double* linear_term = unit.system + size * size
    cdef const double* low
    cdef const double* high
    cdef double determinant = 1
    copy(unit.system, unit.base, size * (size + 1))
    for stage in range(unit.stages):
        end = unit.ages
        if stage < unit.stages - 1 and start < end:
            end = min(end, start + (<Py_ssize_t>delays[stage] if unit.times else unit.fixed[stage]))
        low, high, start = unit.sums + start * width, unit.sums + end * width, end
        for j in range(unit.random):
            unit.system[(unit.stages + j) * size + stage] += high[j] - low[j]
        unit.system[stage * (size + 1)] += high[width - 2] - low[width - 2]
        linear_term[stage] += high[width - 1] - low[width - 1]
    if not cholesky(unit.system, size):
        return -INFINITY
    solve_lower(unit.system, linear_term, size)
    for j in range(size):
        determinant *= unit.system[j * (size + 1)]
    return dot(linear_term, linear_term, size) / 2 - log(determinant)


cdef double ghk_log_probability(Unit* unit, const double* delays, Stream* stream) noexcept nogil:
    """The log probability that the times lie in the cell, as a sum over each given the earlier.

    With a stream this is one draw of the Geweke-Hajivassiliou-Keane (GHK) simulator, and it draws
    the coefficients too. With NULL it is a deterministic approximation, which treats each earlier
    time as a normal with the mean and variance of its truncated distribution.
    """
    cdef Py_ssize_t size = unit.size, k, at, j
    cdef double value = 0, remaining = unit.ages  # periods through the last dose
    cdef double mean, sd, ratio, low, high, log_prob, below, above  # `ratio` is of variances
    for k in range(unit.times + (unit.random if stream else 0)):
        if remaining <= 0 and not stream:
            break
        at = size - 1 - k
        mean, sd, ratio = unit.system[size * size + at], 1 / unit.system[at * (size + 1)], 1
        for j in range(at + 1, size):
            mean -= unit.system[j * size + at] * unit.value[j]
            ratio += unit.system[j * size + at] * unit.system[j * size + at] * unit.variance[j]
        mean *= sd
        if k >= unit.times or remaining <= 0:
            unit.value[at] = mean + sd * normal(stream)
            continue
        sd *= 1 if stream else sqrt(ratio)
        low = delays[k] - 1 if delays[k] else -INFINITY
        high = delays[k] if delays[k] < remaining else INFINITY
        remaining -= delays[k]
        log_prob = log_normal_interval((low - mean) / sd, (high - mean) / sd)
        value += log_prob
        if stream:
            unit.value[at] = truncated_normal(stream, mean, sd, low, high)
        elif remaining > 0 and k + 1 < unit.times:
            low, high = max((low - mean) / sd, -1e100), min((high - mean) / sd, 1e100)
            below = exp(-low * low / 2 - LOG_SQRT_TWO_PI - log_prob)
            above = exp(-high * high / 2 - LOG_SQRT_TWO_PI - log_prob)
            unit.value[at] = mean + sd * min(max(below - above, low), high)
            ratio = 1 + low * below - high * above - (below - above) * (below - above)
            unit.variance[at] = sd * sd * min(max(ratio, 0.0), 1.0)
    return value


cdef double mean_importance_ratio(
    Unit* unit, Stream* stream, Py_ssize_t samples, double log_total, double* mean_square
) noexcept nogil:
    """The mean ratio of the exact integrand to its approximation, over importance samples.

    Cells are chosen by systematic sampling from their weights, whose sum has the log `log_total`.
    Also writes the ratios' mean square about one.
    """
    cdef double position = uniform(stream), total = 0, squares = 0, integral = 0, ratio, distance
    cdef Py_ssize_t taken = 0, c, row
    cdef double* cell
    cdef double* expansion
    cdef bint ready
    for c in range(unit.cells):
        cell, ready = unit.cell + c * unit.stages, False
        position -= samples * exp(cell[0] - log_total)
        while position < 0:
            if not ready:
                integral, ready = log_cell_integral(unit, cell + 1), True
            ratio = integral + ghk_log_probability(unit, cell + 1, stream) - cell[0]
            for row in range(unit.rows if unit.slope else 0):
                if unit.dose[row] == 0:
                    expansion = unit.expansion + 4 * row
                    distance = random_part(unit, row) - expansion[0]
                    ratio += log_normal_cdf(
                        unit.offset[row] + unit.slope * (expansion[0] + distance)
                    )
                    ratio -= expansion[1] + distance * (expansion[2] - expansion[3] * distance / 2)
            ratio = exp(ratio)
            total, squares = total + ratio, squares + (ratio - 1) * (ratio - 1)
            taken, position = taken + 1, position + 1
    mean_square[0] = squares / taken if squares < INFINITY else INFINITY
    return total / taken


cdef inline double log_normal_interval(double low, double high) noexcept nogil:
    """log(Phi(high) - Phi(low))."""
    if low > -high:
        low, high = -high, -low
    cdef double top = log_normal_cdf(high)
    return top + log1p(-exp(log_normal_cdf(low) - top)) if low > -INFINITY else top

"""A unit's likelihood in the changepoint model, with its values and its weight integrated out.

Here a *cell* is a choice of delay for each changepoint, and a *node* is a value of the unit's
weight. Given both, the rows are linear in the unit's effects, coefficients and dose level, which
therefore integrate out exactly. Two factors have no closed form: the probability that the response
times lie in the cell, and the probability that each undosed row was censored, which depends on the
dose level and, if the dose is endogenous, on the outcome's error. So:

1. Approximate each log probability of censoring by a quadratic (censoring.pxi).
2. Place the nodes, at random so that their sum is unbiased (nodes.pxi).
3. Sum over the cells and nodes, with an approximate probability for each cell (cells.pxi).
4. Correct the sum without bias, by importance sampling (importance.pxi). This is skipped where
   neither approximation was needed.

The values are ordered: effects, coefficients, any dose level, response times from the last to the
first. Back substitution through their precision's triangular factor then reaches the first time
first.
"""

from libc.math cimport INFINITY, exp, fabs, floor, log, log1p, sqrt
from libc.stdint cimport int64_t

from arrays cimport as_doubles, as_int64, as_streams, new_doubles, new_lanes
from linalg.small_matrix cimport add_scaled, clear, copy, dot
from mktbayes_random cimport Stream, normal, truncated_normal, uniform
from simd.lanes cimport (
    LANES, abs_lanes, at_least, at_most, choose, lane_of, lanes, less, pack, splat, sqrt_lanes,
    total,
)
from simd.special cimport exp_lanes, log_lanes, log_normal_cdf, lower_tail_exponent, scaled_tail

include "unit.pxi"
include "products.pxi"
include "cells.pxi"
include "censoring.pxi"
include "nodes.pxi"
include "importance.pxi"


def fill_unit_likelihoods(
    rows, errors, means, precisions, stream_state, Py_ssize_t samples, double variance, out
):
    """Fills `out` (point x unit) with log likelihoods, less all normalising constants.

    `rows` and `errors` are the `Rows` and `Errors` of changepoint/_postestimation/. `means` (point
    x unit x value) and `precisions` (point x value x value) are the prior. A unit gets at least
    `samples` importance samples, and more if its log likelihood needs them to have no more than
    this `variance`.
    """
    cdef Py_ssize_t points = out.shape[0], units = out.shape[1], n = len(rows.dose), point, i, row
    cdef Py_ssize_t gaps = errors.by_gap.shape[1], periods = errors.by_period.shape[1]
    cdef list owner = []
    cdef Unit unit
    open_unit(&unit, rows, owner)
    cdef const int64_t* first = as_int64(rows.first_row, units + 1)
    cdef const double* terms = as_doubles(rows.terms, n * unit.random)
    cdef const double* dose = as_doubles(rows.dose, n)
    cdef const int64_t* age = as_int64(rows.age, n)
    cdef const int64_t* gap = as_int64(rows.gap, n)
    cdef const int64_t* period = as_int64(rows.period, n)
    cdef const double* residual = as_doubles(errors.residual, points * n)
    cdef const double* index = as_doubles(errors.dose_index, points * n)
    cdef const Gap* by_gap = <Gap*>as_doubles(errors.by_gap, points * gaps * 2)
    cdef const Period* by_period = <Period*>as_doubles(errors.by_period, points * periods * 2)
    cdef const Noise* noise = <Noise*>as_doubles(
        errors.noise, points * (sizeof(Noise) // sizeof(double))
    )
    cdef const double* mean = as_doubles(means, points * units * unit.size)
    cdef const double* precision = as_doubles(precisions, points * unit.size * unit.size)
    cdef double* result = as_doubles(out, points * units)
    cdef Stream* stream = as_streams(stream_state, 1)
    with nogil:
        for point in range(points):
            unit.noise, unit.precision = noise[point], precision + point * unit.size * unit.size
            unit.by_gap, unit.by_period = by_gap + point * gaps, by_period + point * periods
            for i in range(units):
                row, unit.rows = first[i], first[i + 1] - first[i]
                unit.dose, unit.index = dose + row, index + point * n + row
                whiten_rows(
                    &unit, terms + row * unit.random, residual + point * n + row, gap + row,
                    period + row,
                )
                find_ages(&unit, age + row)
                set_prior_mean(&unit, mean + (point * units + i) * unit.size)
                result[point * units + i] = unit_likelihood(&unit, stream, samples, variance)


cdef double unit_likelihood(
    Unit* unit, Stream* stream, Py_ssize_t samples, double variance
) noexcept nogil:
    """The log of an unbiased estimate of the unit's likelihood."""
    cdef bint expands = unit.instruments and (unit.noise.slope != 0 or unit.dose_level)
    cdef Bell bell = prior_bell(unit)
    cdef double value, mean_square
    unit.cells = 0
    list_cells(unit, 0, 0)
    set_one_node(unit)
    if expands:
        expand_given_undosed_rows(unit)
    else:
        sum_rows(unit, True, EXACT if unit.instruments else OMITTED)
    if expands and (unit.robust or unit.dose_level):
        # Here the dosed rows bear on the censoring too, through the level, the weight or a lag.
        if unit.robust:
            bell = find_bell(unit, bell)
        else:
            weigh_cells(unit)
        expand_in_cell(unit, likeliest_cell(unit), bell.mode)
    if unit.robust:
        draw_nodes(unit, find_bell(unit, bell), stream)
    weigh_cells(unit)
    value = normalise_cells(unit)
    if value > -INFINITY and (unit.times > 1 or expands):
        if unit.dose_level:
            samples = max(samples, <Py_ssize_t>min(MOST_SAMPLES, sqrt(LEVEL_NOISE / variance)))
        # A pilot run sets the number of samples. Reusing its draws would bias the estimate.
        mean_importance_ratio(unit, stream, TRIAL_SAMPLES, expands, &mean_square)
        samples = max(samples, <Py_ssize_t>min(MOST_SAMPLES, mean_square / variance))
        value += log(mean_importance_ratio(unit, stream, samples, expands, &mean_square))
    return value

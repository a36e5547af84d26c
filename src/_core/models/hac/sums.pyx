"""The middle of a HAC (heteroskedasticity and autocorrelation consistent) covariance.

It is the sum, over all pairs of rows, of a weight in space times a weight in time times the outer
product of their scores. A site is a place or a cluster, and a cell holds the summed scores of one
site in one period. For each site in turn, its neighbours' cells are summed by period, smoothed over
time, and multiplied by the site's own cells. Each pair of sites is visited once, so the caller adds
the result to its transpose.
"""

from libc.math cimport asin, fabs, sqrt
from libc.stdint cimport int64_t, uint8_t, uint64_t

import numpy as np

from arrays cimport address, as_doubles, as_int64, new_doubles, new_lanes
from linalg.lane_matrix cimport add_scaled_lanes, clear_lanes
from linalg.small_matrix cimport add_scaled
from simd.lanes cimport LANES, lanes, prefetch_range, splat

include "cells.pxi"
include "neighbours.pxi"


cdef enum:
    BATCH_CELLS = 32  # how many cells add_products takes at once


cdef struct Work:
    Py_ssize_t count, n_cells  # how many neighbours the site has, and how many cells they have
    int64_t* sites  # the neighbours, with the site itself first
    double* weight
    lanes* by_period  # period x width: the neighbours' weighted sum. Cleared after each site
    lanes* smoothed  # BATCH_CELLS x width: by_period, smoothed around each cell's period


def add_blocks(cells, neighbours, double lags, edges, blocks, totals):
    """For each of `blocks`, adds its sites' half of the sum to its matrix in `totals`.

    Block i is the sites from edges[i] to edges[i + 1], in the order of visiting.
    """
    cdef list owner = []
    cdef Cells panel = read_cells(cells)
    cdef Neighbours space = read_neighbours(neighbours, panel.sites)
    cdef const int64_t[::1] edge = edges, chosen = blocks
    cdef const int64_t[::1] visit_order = neighbours.visit_order
    cdef Py_ssize_t area = LANES * panel.width * panel.width, i, position, site
    cdef lanes* total = <lanes*>as_doubles(totals, (edge.shape[0] - 1) * area * LANES)
    cdef Work work
    work.sites = <int64_t*>new_doubles(owner, panel.sites + 1)
    work.weight = new_doubles(owner, panel.sites + 1)
    work.by_period = new_lanes(owner, panel.periods * panel.width + 2)
    work.smoothed = new_lanes(owner, BATCH_CELLS * panel.width + 2)
    with nogil:
        for i in range(chosen.shape[0]):
            for position in range(edge[chosen[i]], edge[chosen[i] + 1]):
                site = visit_order[position] if visit_order.shape[0] else position
                work.count = find_neighbours(&space, site, work.sites, work.weight)
                sum_neighbours(&panel, &work)
                add_site(&panel, &work, site, 1 / (lags + 1), total + chosen[i] * area)
                clear_neighbours(&panel, &work)


cdef void sum_neighbours(const Cells* cells, Work* work) noexcept nogil:
    """Adds the neighbours' weighted cells to work.by_period.

    Runs that span all periods are added four at a time, to share the loads and stores of the sum.
    """
    cdef Py_ssize_t i, run, length, width = cells.width, n_pending = 0
    cdef const lanes* values[4]
    cdef double weights[4]
    work.n_cells = 0
    for i in range(work.count):
        for run in range(cells.first_run[work.sites[i]], cells.first_run[work.sites[i] + 1]):
            length = cells.first_cell[run + 1] - cells.first_cell[run]
            work.n_cells += length
            values[n_pending] = cells.values + cells.first_cell[run] * width
            weights[n_pending] = work.weight[i]
            if length < cells.periods:
                add_scaled_lanes(
                    work.by_period + cells.run_period[run] * width, splat(weights[n_pending]),
                    values[n_pending], length * width,
                )
            elif n_pending < 3:
                n_pending += 1
            else:
                add_four(work.by_period, values, weights, length * width)
                n_pending = 0
    for i in range(n_pending):
        add_scaled_lanes(work.by_period, splat(weights[i]), values[i], cells.periods * width)


cdef inline void add_four(
    lanes* target, const lanes** values, const double* weights, Py_ssize_t n
) noexcept nogil:
    cdef lanes a = splat(weights[0]), b = splat(weights[1])
    cdef lanes c = splat(weights[2]), d = splat(weights[3])
    cdef Py_ssize_t i
    for i in range(n):
        target[i] += (a * values[0][i] + b * values[1][i]) + (c * values[2][i] + d * values[3][i])


cdef void clear_neighbours(const Cells* cells, Work* work) noexcept nogil:
    """Zeroes work.by_period. If the neighbours have few of the periods, it visits only those."""
    cdef Py_ssize_t i, run, width = cells.width
    if cells.periods <= 2 * work.n_cells:
        clear_lanes(work.by_period, cells.periods * width)
        return
    for i in range(work.count):
        for run in range(cells.first_run[work.sites[i]], cells.first_run[work.sites[i] + 1]):
            clear_lanes(
                work.by_period + cells.run_period[run] * width,
                (cells.first_cell[run + 1] - cells.first_cell[run]) * width,
            )


cdef void add_site(
    const Cells* cells, Work* work, Py_ssize_t site, double decay, lanes* total
) noexcept nogil:
    """Adds each of the site's cells, times the neighbours' sum smoothed around its period."""
    cdef Py_ssize_t width = cells.width, run, cell, period, count = 0
    cdef const lanes* scores[BATCH_CELLS]
    for run in range(cells.first_run[site], cells.first_run[site + 1]):
        for cell in range(cells.first_cell[run], cells.first_cell[run + 1]):
            if not cells.used[cell]:
                continue
            period = cells.run_period[run] + cell - cells.first_cell[run]
            if cells.window[2 * period + 1] - cells.window[2 * period] <= 2 * work.n_cells:
                smooth_periods(cells, work, period, decay, work.smoothed + count * width)
            else:
                smooth_cells(cells, work, period, decay, work.smoothed + count * width)
            scores[count] = cells.values + cell * width
            count += 1
            if count == BATCH_CELLS:
                add_products(total, scores, work.smoothed, count, width)
                count = 0
    add_products(total, scores, work.smoothed, count, width)


cdef inline void add_products(
    lanes* total, const lanes** scores, const lanes* smoothed, Py_ssize_t count, Py_ssize_t width
) noexcept nogil:
    """Adds the outer products of a batch, in 4 x 4 tiles whose sums stay in registers."""
    cdef Py_ssize_t row, part, cell, i
    cdef lanes sums[LANES]
    cdef const double* score
    for row in range(width):
        for part in range(width):
            for i in range(LANES):
                sums[i] = total[(LANES * row + i) * width + part]
            for cell in range(count):
                score = <const double*>(scores[cell] + row)
                for i in range(LANES):
                    sums[i] += smoothed[cell * width + part] * score[i]
            for i in range(LANES):
                total[(LANES * row + i) * width + part] = sums[i]


cdef inline double time_weight(
    const Cells* cells, Py_ssize_t period, Py_ssize_t other, double decay
) noexcept nogil:
    """Bartlett's weight, with decay = 1 / (lags + 1)."""
    return 1 - decay * fabs(<double>(cells.time[other] - cells.time[period]))


cdef inline void smooth_periods(
    const Cells* cells, Work* work, Py_ssize_t period, double decay, lanes* out
) noexcept nogil:
    """The time-weighted sum of work.by_period over a period's window.

    It takes three vectors at a time. Both arrays have two to spare, so the last three may run over.
    """
    cdef Py_ssize_t low = cells.window[2 * period], high = cells.window[2 * period + 1], other, part
    cdef const lanes* row
    cdef lanes a, b, c
    cdef double weight
    for part in range(0, cells.width, 3):
        a = b = c = splat(0.0)
        for other in range(low, high):
            row = work.by_period + other * cells.width + part
            weight = time_weight(cells, period, other, decay)
            a, b, c = a + row[0] * weight, b + row[1] * weight, c + row[2] * weight
        out[part], out[part + 1], out[part + 2] = a, b, c


cdef void smooth_cells(
    const Cells* cells, Work* work, Py_ssize_t period, double decay, lanes* out
) noexcept nogil:
    """As smooth_periods, but from the neighbours' cells: quicker if they are few in the window."""
    cdef Py_ssize_t width = cells.width, i, run, cell, other
    clear_lanes(out, width)
    for i in range(work.count):
        for run in range(cells.first_run[work.sites[i]], cells.first_run[work.sites[i] + 1]):
            for cell in range(cells.first_cell[run], cells.first_cell[run + 1]):
                other = cells.run_period[run] + cell - cells.first_cell[run]
                if cells.window[2 * period] <= other < cells.window[2 * period + 1]:
                    add_scaled_lanes(
                        out,
                        splat(work.weight[i] * time_weight(cells, period, other, decay)),
                        cells.values + cell * width,
                        width,
                    )

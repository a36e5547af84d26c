"""The HAC sum: over pairs of rows, a weight in space, times one in time, times their scores.

Rows are added up in cells, one for each site and period. For each site in turn, its neighbours'
cells are summed by period, smoothed over time, and multiplied by its own. Each pair of sites is
visited once, so the caller adds the result to its transpose.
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
    BATCH = 32  # cells


cdef struct Work:
    Py_ssize_t count, filled  # of a site's neighbours, and of their cells
    int64_t* near
    double* near_weight
    lanes* by_period  # zero between sites
    lanes* smooth  # of a batch


def add_blocks(cells, neighbours, double lags, edges, blocks, totals):
    """For each of `blocks`, adds its sites' half of the sum to its row of `totals`."""
    cdef list owner = []
    cdef Cells own = open_cells(cells)
    cdef Space space = open_space(neighbours, own.sites)
    cdef const int64_t[::1] edge = edges, chosen = blocks, route = neighbours.route
    cdef Py_ssize_t area = LANES * own.width * own.width, i, stop, site
    cdef lanes* total = <lanes*>as_doubles(totals, (edge.shape[0] - 1) * area * LANES)
    cdef Work work
    work.near = <int64_t*>new_doubles(owner, own.sites + 1)
    work.near_weight = new_doubles(owner, own.sites + 1)
    work.by_period = new_lanes(owner, own.periods * own.width + 2)
    work.smooth = new_lanes(owner, BATCH * own.width + 2)
    with nogil:
        for i in range(chosen.shape[0]):
            for stop in range(edge[chosen[i]], edge[chosen[i] + 1]):
                site = route[stop] if route.shape[0] else stop
                work.count = find_neighbours(&space, site, work.near, work.near_weight)
                sum_neighbours(&own, &work)
                add_site(&own, &work, site, 1 / (lags + 1), total + chosen[i] * area)
                clear_neighbours(&own, &work)


cdef void sum_neighbours(const Cells* cells, Work* work) noexcept nogil:
    """Runs that span all periods wait until there are four, which share their loads and stores."""
    cdef Py_ssize_t i, run, length, width = cells.width, waiting = 0
    cdef const lanes* values[4]
    cdef double weights[4]
    work.filled = 0
    for i in range(work.count):
        for run in range(cells.first_run[work.near[i]], cells.first_run[work.near[i] + 1]):
            length = cells.first_cell[run + 1] - cells.first_cell[run]
            work.filled += length
            values[waiting] = cells.values + cells.first_cell[run] * width
            weights[waiting] = work.near_weight[i]
            if length < cells.periods:
                add_scaled_lanes(
                    work.by_period + cells.run_period[run] * width, splat(weights[waiting]),
                    values[waiting], length * width,
                )
            elif waiting < 3:
                waiting += 1
            else:
                add_four(work.by_period, values, weights, length * width)
                waiting = 0
    for i in range(waiting):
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
    """Costs no more than filling did, even if there are as many periods as rows."""
    cdef Py_ssize_t i, run, width = cells.width
    if cells.periods <= 2 * work.filled:
        clear_lanes(work.by_period, cells.periods * width)
        return
    for i in range(work.count):
        for run in range(cells.first_run[work.near[i]], cells.first_run[work.near[i] + 1]):
            clear_lanes(
                work.by_period + cells.run_period[run] * width,
                (cells.first_cell[run + 1] - cells.first_cell[run]) * width,
            )


cdef void add_site(
    const Cells* cells, Work* work, Py_ssize_t site, double decay, lanes* total
) noexcept nogil:
    cdef Py_ssize_t width = cells.width, run, cell, period, count = 0
    cdef const lanes* scores[BATCH]
    for run in range(cells.first_run[site], cells.first_run[site + 1]):
        for cell in range(cells.first_cell[run], cells.first_cell[run + 1]):
            if not cells.used[cell]:
                continue
            period = cells.run_period[run] + cell - cells.first_cell[run]
            if cells.window[2 * period + 1] - cells.window[2 * period] <= 2 * work.filled:
                smooth_periods(cells, work, period, decay, work.smooth + count * width)
            else:
                smooth_cells(cells, work, period, decay, work.smooth + count * width)
            scores[count] = cells.values + cell * width
            count += 1
            if count == BATCH:
                add_products(total, scores, work.smooth, count, width)
                count = 0
    add_products(total, scores, work.smooth, count, width)


cdef inline void add_products(
    lanes* total, const lanes** scores, const lanes* smooth, Py_ssize_t count, Py_ssize_t width
) noexcept nogil:
    """Four by four at a time, so that the sums over a batch of cells stay in registers."""
    cdef Py_ssize_t row, part, cell, i
    cdef lanes sums[LANES]
    cdef const double* own
    for row in range(width):
        for part in range(width):
            for i in range(LANES):
                sums[i] = total[(LANES * row + i) * width + part]
            for cell in range(count):
                own = <const double*>(scores[cell] + row)
                for i in range(LANES):
                    sums[i] += smooth[cell * width + part] * own[i]
            for i in range(LANES):
                total[(LANES * row + i) * width + part] = sums[i]


cdef inline double time_weight(
    const Cells* cells, Py_ssize_t period, Py_ssize_t other, double decay
) noexcept nogil:
    return 1 - decay * fabs(<double>(cells.time[other] - cells.time[period]))


cdef inline void smooth_periods(
    const Cells* cells, Work* work, Py_ssize_t period, double decay, lanes* out
) noexcept nogil:
    """Three lanes at a time. Both arrays have two to spare, so the last may run over."""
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
    """The same, for when the window is long and the neighbours have few of its periods."""
    cdef Py_ssize_t width = cells.width, i, run, cell, other
    clear_lanes(out, width)
    for i in range(work.count):
        for run in range(cells.first_run[work.near[i]], cells.first_run[work.near[i] + 1]):
            for cell in range(cells.first_cell[run], cells.first_cell[run + 1]):
                other = cells.run_period[run] + cell - cells.first_cell[run]
                if cells.window[2 * period] <= other < cells.window[2 * period + 1]:
                    add_scaled_lanes(
                        out,
                        splat(work.near_weight[i] * time_weight(cells, period, other, decay)),
                        cells.values + cell * width,
                        width,
                    )

"""The middle of a HAC (heteroskedasticity and autocorrelation consistent) covariance.

It is the sum, over all pairs of rows, of a weight in space times a weight in time times the outer
product of their scores. A site is a place or a cluster, and a cell holds the summed scores of one
site in one period. For each site, its neighbours' cells are summed by period, smoothed over
time, and multiplied by the site's own cells. Each pair of sites is visited once, so the caller adds
the result to its transpose.
"""

from libc.math cimport asin, fabs, sqrt
from libc.stdint cimport int64_t, uint8_t, uint64_t

import numpy as np

from arrays cimport address, as_doubles, as_int64, new_doubles, new_lanes
from linalg.lane_matrix cimport add_scaled_lanes, clear_lanes
from linalg.small_matrix cimport add_scaled
from simd.lanes cimport LANES, lanes, prefetch, prefetch_range, splat

include "cells.pxi"
include "neighbours.pxi"


cdef enum:
    BATCH_CELLS = 32  # how many cells add_products takes at once
    TILE = 4  # consecutive sites, which share most of their neighbours, and so their loads


cdef struct Work:
    Py_ssize_t count, n_cells  # how many neighbours the site has, and how many cells they have
    int64_t* sites  # the neighbours, with the site itself first
    double* weight
    lanes* by_period  # period x width: the neighbours' weighted sum. Cleared after each site
    lanes* smoothed  # BATCH_CELLS x width: by_period, smoothed around each cell's period


cdef struct SharedNeighbours:
    # Those neighbours of a tile's sites that have a cell in every period.
    Py_ssize_t count
    int64_t* place  # by site: one more than its place here, or zero
    int64_t* sites
    const lanes** values
    double* weight  # place x TILE


def add_blocks(cells, neighbours, double lags, edges, blocks, totals):
    """For each of `blocks`, adds its sites' half of the sum to its matrix in `totals`.

    Block i is the sites from edges[i] to edges[i + 1], in the order of visiting.
    """
    cdef list owner = []
    cdef Cells panel = read_cells(cells)
    cdef Neighbours space = read_neighbours(neighbours, panel.sites)
    cdef const int64_t[::1] edge = edges, chosen = blocks
    cdef const int64_t[::1] visit_order = neighbours.visit_order
    cdef Py_ssize_t area = LANES * panel.width * panel.width, i, position
    cdef lanes* total = <lanes*>as_doubles(totals, (edge.shape[0] - 1) * area * LANES)
    cdef Work work[TILE]
    cdef Py_ssize_t sites[TILE]
    cdef Py_ssize_t count, k
    for k in range(TILE):
        work[k].sites = <int64_t*>new_doubles(owner, panel.sites + 1)
        work[k].weight = new_doubles(owner, panel.sites + 1)
        work[k].by_period = new_lanes(owner, panel.periods * panel.width + 2)
        work[k].smoothed = new_lanes(owner, BATCH_CELLS * panel.width + 2)
    cdef SharedNeighbours shared = SharedNeighbours(
        0, <int64_t*>new_doubles(owner, panel.sites), <int64_t*>new_doubles(owner, panel.sites),
        <const lanes**>new_doubles(owner, panel.sites), new_doubles(owner, TILE * panel.sites),
    )
    with nogil:
        for i in range(chosen.shape[0]):
            position = edge[chosen[i]]
            while position < edge[chosen[i] + 1]:
                count = min(<Py_ssize_t>TILE, edge[chosen[i] + 1] - position)
                for k in range(count):
                    sites[k] = visit_order[position + k] if visit_order.shape[0] else position + k
                    work[k].count = find_neighbours(&space, sites[k], work[k].sites, work[k].weight)
                    sum_partial_neighbours(&panel, work + k, &shared, k)
                sum_shared_neighbours(&shared, work, count, panel.periods * panel.width)
                for k in range(count):
                    add_site(&panel, work + k, sites[k], 1 / (lags + 1), total + chosen[i] * area)
                    clear_neighbours(&panel, work + k)
                position += count


cdef void sum_partial_neighbours(
    const Cells* cells, Work* work, SharedNeighbours* shared, Py_ssize_t in_tile
) noexcept nogil:
    """Adds the neighbours' weighted cells to work.by_period, or if they span all, to `shared`."""
    cdef Py_ssize_t i, site, run, length, width = cells.width
    cdef const lanes* values
    work.n_cells = 0
    for i in range(work.count):
        site = work.sites[i]
        for run in range(cells.first_run[site], cells.first_run[site + 1]):
            length = cells.first_cell[run + 1] - cells.first_cell[run]
            work.n_cells += length
            values = cells.values + cells.first_cell[run] * width
            if length < cells.periods:
                add_scaled_lanes(
                    work.by_period + cells.run_period[run] * width, splat(work.weight[i]), values,
                    length * width,
                )
                continue
            if not shared.place[site]:
                shared.sites[shared.count], shared.values[shared.count] = site, values
                shared.count += 1
                shared.place[site] = shared.count
            shared.weight[(shared.place[site] - 1) * TILE + in_tile] = work.weight[i]


cdef void sum_shared_neighbours(
    SharedNeighbours* shared, Work* work, Py_ssize_t count, Py_ssize_t length
) noexcept nogil:
    """Adds them to the `by_period` of `count` sites, and empties `shared`."""
    cdef Py_ssize_t first = 0, i, k
    while shared.count and first + 3 <= length:
        add_shared_vectors(shared, work, count, first, 3)
        first += 3
    while shared.count and first < length:
        add_shared_vectors(shared, work, count, first, 1)
        first += 1
    for i in range(shared.count):
        shared.place[shared.sites[i]] = 0
        for k in range(TILE):
            shared.weight[i * TILE + k] = 0
    shared.count = 0


cdef inline void add_shared_vectors(
    const SharedNeighbours* shared, Work* work, Py_ssize_t count, Py_ssize_t first, int n
) noexcept nogil:
    """n is a constant, up to 3, so that all the sums stay in registers."""
    cdef lanes sums[TILE][3]
    cdef Py_ssize_t i, k, j
    for k in range(TILE):
        for j in range(n):
            sums[k][j] = splat(0.0)
    for i in range(shared.count):
        prefetch(shared.values[i] + first + 6)
        for k in range(TILE):
            for j in range(n):
                sums[k][j] += shared.values[i][first + j] * shared.weight[i * TILE + k]
    for k in range(TILE):
        for j in range(n if k < count else 0):
            work[k].by_period[first + j] += sums[k][j]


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
    """Adds the outer products of a batch."""
    cdef Py_ssize_t row, part
    for row in range(width):
        part = 0
        while part + 3 <= width:
            add_product_tile(total, scores, smoothed, count, width, row, part, 3)
            part += 3
        while part < width:
            add_product_tile(total, scores, smoothed, count, width, row, part, 1)
            part += 1


cdef inline void add_product_tile(
    lanes* total, const lanes** scores, const lanes* smoothed, Py_ssize_t count, Py_ssize_t width,
    Py_ssize_t row, Py_ssize_t part, int n,
) noexcept nogil:
    """One vector of scores by n of `smoothed`. n is a constant, as in add_shared_vectors."""
    cdef lanes sums[LANES][3]
    cdef Py_ssize_t cell, i, j
    total += LANES * row * width + part
    for i in range(LANES):
        for j in range(n):
            sums[i][j] = total[i * width + j]
    for cell in range(count):
        for i in range(LANES):
            for j in range(n):
                sums[i][j] += (
                    smoothed[cell * width + part + j] * (<const double*>(scores[cell] + row))[i]
                )
    for i in range(LANES):
        for j in range(n):
            total[i * width + j] = sums[i][j]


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

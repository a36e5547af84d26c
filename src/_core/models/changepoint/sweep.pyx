"""The sampler of the hierarchical random-changepoints simultaneous equations.

    outcome = dose * the stage's effect + random terms + common terms + error
    dose = max(latent dose, 0),  latent dose = instruments' first stage + error
    the two errors are bivariate normal
    stage k starts at entry + the first k delays, each ceil(max(response time, 0))
    a unit's (coefficients, effects, response times) ~ N(population' moderators, cov)

A moderator may be the mean of one of two latent classes, plus an error that joins `cov`. All
coefficients have independent normal priors, and both covariances an inverse Wishart, whose scale
may be random (mcmc/covariance.pxd).
"""

from libc.math cimport INFINITY, isfinite, log, sqrt
from libc.stdint cimport int32_t, int64_t

from arrays cimport as_doubles, as_int64, as_lanes, as_streams, new_doubles, new_lanes
from linalg.lane_matrix cimport (
    SUBTRACT, add_outer, add_scaled_lanes, cholesky_and_solve, clear_lanes, dot_lanes,
    draw_from_cholesky, product, product_band, transposed, weighted_sum,
)
from linalg.small_matrix cimport (
    add_scaled, cholesky, copy, dot, draw_gaussian, mirror_lower, pack_lower, solve_lower_columns,
    solve_lower_transposed,
)
from mcmc.blocks cimport Blocks, BundleStep, open_blocks, run_pass
from mcmc.censored_regression cimport CensoredRegression, update_censored_regression
from mcmc.chain cimport Family
from mcmc.covariance cimport (
    Covariance, covariance_work, draw_covariance, draw_prior_scales, find_precision,
    open_covariance,
)
from mcmc.failure cimport Failure, fail, run_checked_pass
from mcmc.interweaving cimport add_interweaving_sums, draw_shear_and_scale
from mcmc.newton_metropolis cimport newton_work, quadratic_size
from mktbayes_random cimport Stream, gamma, normal, truncated_normal, uniform
from rng.streams cimport fill_normal, uniform_lanes
from rng.truncated cimport draw_excess
from simd.lanes cimport (
    LANES, ROUNDER, abs_lanes, at_least, at_most, both, choose, lane_of, lanes, less, mask_bits,
    pack, splat, sqrt_lanes,
)
from simd.special cimport (
    NORMAL_PEAK, exp_lanes, factor_normal_cdf, inverse_mills_ratio, left_exponent, log_lanes,
    scaled_tail,
)

cdef double LONGEST_TIME = 1e14  # sums of delays stay whole numbers

include "mcmc/kernel.pxi"
include "cells.pxi"
include "chain.pxi"
include "errors.pxi"
include "times.pxi"
include "delays.pxi"
include "coefficients.pxi"
include "population.pxi"
include "kernel.pxi"


cdef bint sweep(void* pointer) noexcept nogil:
    # What a step integrates out is drawn afresh before any later step is given it.
    cdef Chain* chain = <Chain*>pointer
    read_errors(&chain.errors)
    return (
        find_outcome_errors(chain)
        and draw_first_stage(chain)  # latent doses integrated out
        and draw_error_covariance(chain)  # and the latent doses
        and find_residual_sums(chain)
        and draw_time_regression(chain)  # one changepoint's times summed out
        and draw_delays(chain)  # units' coefficients integrated out
        and draw_coefficients(chain)  # likewise, and then those too
        and draw_unit_covariance(chain)
        and draw_latent_instruments(chain)
        and draw_population(chain)
    )


def weigh_delays(
    age, dose_sums, term_sums, residual_sums, mean, values, precision, double weight, Py_ssize_t k
):
    """The mass of each cell of response time k, in the first lane. None after a bad number.

    The arrays are one bundle's, as in `Spell`, with the dose as the column after the random terms.
    """
    cdef Py_ssize_t rows = len(age) - 1, random = len(term_sums), size = len(mean), c
    cdef Py_ssize_t changepoints = (size - random - 1) // 2, linear = size - changepoints
    cdef Py_ssize_t room = most_cells(rows, changepoints), count
    cdef list owner = []
    cdef Spell spell = Spell(
        rows, random, changepoints, random + 1, random, as_lanes(age, rows + 1),
        as_lanes(dose_sums, (rows + 1) * (random + 1)), as_lanes(term_sums, random * (random + 1)),
        as_lanes(residual_sums, random + rows + 1),
    )
    deviation = values - mean
    cdef const lanes* means = as_lanes(mean, size)
    cdef const lanes* times = as_lanes(values, size) + linear
    cdef Belief belief = condition(
        as_doubles(precision, size * size), means, as_lanes(deviation, size), size, linear,
        linear + k, new_lanes(owner, belief_size(linear)),
    )
    cdef lanes* upper = new_lanes(owner, 4 * room)
    cdef lanes* mass = upper + room
    cdef lanes* work = new_lanes(owner, room + belief_size(linear))
    cdef int32_t* starts = <int32_t*>new_lanes(owner, room * changepoints)
    cdef int failed
    with nogil:
        count = list_cells(&spell, times, k, upper, starts, work)
        failed = weigh_cells(
            &spell, &belief, means[linear + k], weight, count, upper, starts, mass, mass + room,
            mass + 2 * room, work,
        )
    return None if failed else [lane_of(mass[c], 0) for c in range(count)]

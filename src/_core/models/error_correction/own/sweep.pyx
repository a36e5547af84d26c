"""The sampler of the error-correction model with dynamics="own", for wide and ragged shelves.

For each item of a market, in each week that follows one in which it also sold:

    net change     = change in log sales - seasonal terms - immediate effects * change in x
    disequilibrium = last log sales - long-run effects * last x - absence effects * who is absent
    net change     = adjustment * disequilibrium + loadings * the week's factors + error

x holds every item's predictors, with those of an absent item filled in. The factors are standard
normal, the errors are independent, and the adjustment is a number between -2 and 0. So an item's
equation needs no rival's sales.

An item's effects on all items, itself included, have the cross pairs' normal deviations. Its own
effects have a second, larger deviation on top. All victims of a market then share one design and
one prior, which lets matrix products draw them together (cross_effects.pxi).

A lane is an item, and a bundle has items of one market. A pass goes over markets.
"""

from libc.math cimport INFINITY, exp, log
from libc.stdint cimport int64_t

from arrays cimport as_doubles, as_int64, as_lanes, as_streams, new_doubles, new_lanes
from linalg.lane_matrix cimport (
    ADD, SET, SUBTRACT, add_outer, add_scaled_lanes, cholesky_and_solve, clear_lanes, copy_lanes,
    dot_lanes, dot_unrolled, draw_from_factored, product, transposed, weighted_sum,
)
from linalg.shared_matrix cimport Shared, multiply
from linalg.small_matrix cimport (
    add_scaled, cholesky, clear, copy, dot, draw_gaussian, invert_lower, pack_lower,
)
from mcmc.blocks cimport Blocks, open_blocks, run_pass
from mcmc.chain cimport Family
from mcmc.covariance cimport (
    Covariance, covariance_work, draw_prior_scales, find_precision, open_covariance,
)
from mcmc.failure cimport Failure, fail, run_checked_pass
from mcmc.second_level cimport (
    SecondLevel, draw_deviations, draw_population, find_unit_coefficients, integrate_units,
    open_second_level, set_unit_precision,
)
from mcmc.slice_sampler cimport slice_scalar
from mcmc.unit_covariance cimport Batches, draw_unit_covariance, open_batches
from mktbayes_random cimport Stream, gamma, truncated_normal
from rng.streams cimport fill_normal
from simd.lanes cimport LANES, lane_of, lanes, less, mask_bits, splat, sqrt_lanes, total
from simd.special cimport log_lanes

include "mcmc/kernel.pxi"
include "chain.pxi"
include "residuals.pxi"
include "dynamics.pxi"
include "own_effects.pxi"
include "cross_effects.pxi"
include "cross_means.pxi"
include "report.pxi"
include "kernel.pxi"


cdef bint sweep(void* pointer) noexcept nogil:
    """One iteration. Each `draw_x` is in x.pxi, and returns False if it meets a bad number."""
    cdef Chain* chain = <Chain*>pointer
    return (
        # 1. The weeks' factors, and then each item's adjustment, loadings and error variance.
        draw_dynamics(chain)
        # 2. The own elasticities with their second level, and the seasonal terms and controls.
        and draw_own_effects(chain)
        # 3. The cross effects with their second level, one predictor and horizon at a time.
        and draw_cross_effects(chain)
        # 4. The cross level's coefficients once more, with the factors integrated out.
        and draw_cross_means(chain)
    )

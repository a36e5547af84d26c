"""The sampler of the hierarchical error-correction model.

    change in log sales = seasonal terms + immediate effects * change in x
                          + adjustment * (last log sales - long-run effects * last x) + error
    error ~ N(0, the market's covariance),  I + adjustment is stationary
    a pair's elasticities ~ N(population' its terms, a covariance across instruments)

x holds the log instruments and the controls. The last line is four regressions: own or cross, by
immediate or long-run. All else has normal priors, and the covariances inverse Wisharts. A market's
data enter as one matrix of cross-products, so a sweep's cost does not depend on the weeks.
"""

from libc.stdint cimport int32_t, int64_t

from arrays cimport as_doubles, as_int32, as_int64, as_lanes, as_streams, new_doubles, new_lanes
from linalg.lane_matrix cimport (
    ADD, SET, SUBTRACT, Operand, Update, add_scaled_lanes, cholesky_and_solve, clear_lanes,
    copy_lanes, dot_lanes, dot_long, draw_from_solved, invert_lanes, plain, product, product_band,
    transposed, weighted_sum,
)
from linalg.small_matrix cimport (
    clear, copy, draw_from_sums, draw_inverse_wishart_cholesky, multiply_cholesky, pack_lower,
)
from mcmc.blocks cimport Blocks, BundleStep, open_blocks, run_pass
from mcmc.chain cimport Family
from mcmc.covariance cimport (
    Covariance, covariance_work, draw_covariance, draw_prior_scales, find_precision,
    open_covariance,
)
from mcmc.failure cimport Failure, fail, run_checked_pass
from mcmc.interweaving cimport draw_shear_and_scale
from mktbayes_random cimport Stream
from rng.streams cimport uniform_lanes
from simd.lanes cimport LANES, both, choose, lane_of, lanes, less, mask_bits, splat
from simd.special cimport log_lanes

include "mcmc/kernel.pxi"
include "chain.pxi"
include "first_week.pxi"
include "dynamics.pxi"
include "effects.pxi"
include "covariances.pxi"
include "kernel.pxi"


cdef bint sweep(void* pointer) noexcept nogil:
    cdef Chain* chain = <Chain*>pointer
    settle(chain)
    return (
        draw_market_dynamics(chain)  # each one's error covariance, adjustment and seasons
        and draw_population(chain)  # effects integrated out, and then those
        and draw_covariances(chain)
    )

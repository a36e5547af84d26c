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
from blocks cimport Blocks, BundleStep, open_blocks, run_pass
from chain cimport Family, Record, advance_chain, open_record
from covariance cimport (
    Covariance, covariance_work, draw_covariance, draw_prior_scales, find_precision,
    open_covariance,
)
from interweaving cimport draw_mix
from lane_matrix cimport (
    ADD, SET, SUBTRACT, Operand, Update, add_scaled_lanes, clear_lanes, copy_lanes, dot_lanes,
    dot_long, draw_eliminated, eliminate, invert_lanes, plain, product, product_band, transposed,
    weigh_lanes,
)
from lanes cimport LANES, both, choose, lane_of, lanes, less, mask_bits, splat
from mktbayes_random cimport Stream
from small_matrix cimport (
    clear, copy, draw_from_sums, draw_inverse_wishart_root, pack_lower, square_root_product,
)
from special cimport log_lanes
from streams cimport uniform_lanes

include "error_correction_chain.pxi"
include "error_correction_first_week.pxi"
include "error_correction_dynamics.pxi"
include "error_correction_effects.pxi"
include "error_correction_covariances.pxi"
include "error_correction_kernel.pxi"


cdef bint sweep(void* pointer) noexcept nogil:
    cdef Chain* chain = <Chain*>pointer
    settle(chain)
    return (
        draw_market_dynamics(chain)  # each one's error covariance, adjustment and seasons
        and draw_population(chain)  # effects integrated out, and then those
        and draw_covariances(chain)
    )

"""The sampler of Qian and Xie's hierarchical random-changepoints simultaneous equations.

    outcome = dose * the stage's effect + random terms + common terms + outcome error
    dose = max(latent dose, 0),  latent dose = instruments * first stage + dose error
    the two errors are bivariate normal
    stage k starts at entry + the first k delays,  delay = ceil(max(response time, 0))
    a unit's (coefficients, effects, response times) ~ N(moderators @ population, cov)

That is the paper's model. Four parts can be added to it:

    terms that let a unit's intercept depend on its treatment, which are common terms like any other
    a unit's own intercept in the dose's equation (dose_levels.pxi)
    AR(1) outcome errors, skewed and with a variance for each unit and period (errors/process.pxi)
    shocks that a group's units share (errors/group_shocks.pxi)

A moderator with a latent instrument is the mean of one of two latent classes, plus an error that
joins `cov`. All population coefficients have independent normal priors. Both covariances have an
inverse Wishart prior, whose scale may be random (mcmc/covariance.pxd).

`sweep` lists the steps. Each has a file, here or in errors/, which opens with its method. Values,
traits and linear coefficients are defined in chain.pxi, and a row's age in stages.pxi.
"""

from libc.math cimport INFINITY, atanh, exp, fabs, isfinite, lgamma, log, log1p, pow, sqrt, tanh
from libc.stdint cimport int32_t, int64_t
from scipy.linalg.cython_blas cimport dgemm

from arrays cimport as_doubles, as_int32, as_int64, as_lanes, as_streams, new_doubles, new_lanes
from linalg.lane_matrix cimport (
    ADD, SET, SUBTRACT, add_outer, add_scaled_lanes, cholesky_and_solve, clear_lanes, copy_lanes,
    dot_lanes, draw_from_cholesky, product, product_band, transposed, weighted_sum,
)
from linalg.small_matrix cimport (
    add_scaled, cholesky, clear, copy, dot, draw_gaussian, mirror_lower, pack_lower, solve_lower,
    solve_lower_columns, solve_lower_transposed,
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
from mcmc.slice_sampler cimport slice_scalar
from mktbayes_random cimport Stream, exponential, gamma, normal, truncated_normal, uniform
from rng.streams cimport fill_normal, uniform_lanes
from rng.truncated cimport draw_excess
from simd.lanes cimport (
    ALL_LANES, LANES, ROUNDER, abs_lanes, at_least, at_most, both, choose, lane_of, lanes, less,
    mask_bits, pack, splat, sqrt_lanes, total,
)
from simd.special cimport (
    INV_SQRT_2PI, exp_lanes, factor_normal_cdf, inverse_mills_ratio, log_lanes, lower_tail_exponent,
    scaled_tail,
)

include "mcmc/kernel.pxi"

# What the steps share.
include "stages.pxi"
include "chain.pxi"
include "delay_cells.pxi"
include "errors/whitening.pxi"
include "residuals.pxi"

# The steps, in order.
include "first_stage.pxi"
include "errors/covariance.pxi"
include "dose_levels.pxi"
include "errors/weights.pxi"
include "errors/process.pxi"
include "stage_swap.pxi"
include "time_regression.pxi"
include "delays.pxi"
include "coefficients.pxi"
include "errors/group_shocks.pxi"
include "unit_covariance.pxi"
include "latent_instruments.pxi"
include "population.pxi"

# What Python sees.
include "report.pxi"
include "kernel.pxi"


cdef bint sweep(void* pointer) noexcept nogil:
    """One iteration of a partially collapsed Gibbs sampler (van Dyk and Park 2008).

    The order matters: whatever a step integrates out is redrawn before a later step conditions on
    it. Returns False if a step met a bad number.
    """
    cdef Chain* chain = <Chain*>pointer
    update_error_regressions(&chain.errors)
    return (
        find_outcome_errors(chain)
        # 1. The dose's equation, with the censored latent doses integrated out.
        and draw_first_stage(chain)
        # 2. Those latent doses, and then the covariance of the two errors.
        and draw_error_covariance(chain)
        # 3. Each unit's level of the dose.
        and draw_dose_levels(chain)
        # 4. The autocorrelation of the outcome's errors, their skew, and their variances.
        and draw_error_process(chain)
        and whiten_design(chain)
        and find_residual_sums(chain)
        # 5. A jump that exchanges two stages.
        and swap_stages(chain)
        # 6. The population distribution of one response time, with the units' own integrated out.
        and draw_time_regression(chain)
        # 7. Each unit's response times, and so its delays, with its coefficients integrated out.
        and draw_delays(chain)
        # 8. The shared coefficients, any groups' shocks, and the units' coefficients, in one block.
        and draw_coefficients(chain)
        # 9. The covariance between units.
        and draw_unit_covariance(chain)
        # 10. The latent classes behind endogenous moderators.
        and draw_latent_instruments(chain)
        # 11. The regression of the units' values on their moderators.
        and draw_population(chain)
    )

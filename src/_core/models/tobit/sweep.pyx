"""The Gibbs sampler of the hierarchical multivariate type II Tobit.

    utility = selection intercept + selection terms + u       a visit when it is positive
    outcome = outcome intercept + outcome terms + e           seen on a visit
    (u, e) ~ N(0, errors) within an occasion, over all stores
    a unit's intercepts and slopes follow the second level (mcmc/second_level.pxd)

The population's coefficients have a normal prior, and the three covariances the prior of
mcmc/covariance.pxd. The probit is the case with no outcome equations.
"""

from libc.math cimport INFINITY, log, sqrt
from libc.stdint cimport int32_t, int64_t

from arrays cimport as_doubles, as_int32, as_int64, as_lanes, as_streams, new_doubles, new_lanes
from linalg.lane_matrix cimport (
    ADD, SET, Operand, add_scaled_lanes, add_streamed_pair, clear_lanes, copy_lanes, dot_lanes,
    dot_long, plain, product, product_band, transposed, weighted_sum,
)
from linalg.small_matrix cimport (
    add_scaled, cholesky, clear, copy, dot, invert_lower, mirror_lower, pack_lower, solve_lower,
    solve_lower_transposed,
)
from mcmc.blocks cimport Blocks, BundleStep, open_blocks, run_pass
from mcmc.chain cimport Family
from mcmc.covariance cimport (
    Covariance, covariance_work, draw_covariance, draw_prior_scales, find_log_prior, find_precision,
    open_covariance, overrelax_correlation_row,
)
from mcmc.failure cimport Failure, fail, run_checked_pass
from mcmc.newton_metropolis cimport (
    Target, add_by_chain_rule, newton_work, quadratic_size, take_newton_steps,
)
from mcmc.second_level cimport (
    SecondLevel, draw_deviations, draw_population, find_unit_coefficients, integrate_units,
    open_second_level, set_unit_precision,
)
from mcmc.unit_covariance cimport Batches, draw_unit_covariance, open_batches
from mktbayes_random cimport Stream, uniform
from rng.streams cimport chi, fill_normal
from rng.truncated cimport draw_excess, overrelax_excess
from simd.lanes cimport (
    LANES, abs_lanes, at_least, lane_of, lanes, less, mask_bits, pack, prefetch_range, splat, total,
)
from simd.special cimport factor_normal_cdf, inverse_mills_ratio, left_exponent, log_lanes

include "mcmc/kernel.pxi"
include "chain.pxi"
include "filing.pxi"
include "patterns.pxi"
include "utilities.pxi"
include "stores.pxi"
include "heckman.pxi"
include "errors.pxi"
include "relaxation.pxi"
include "tabulated.pxi"
include "whitened.pxi"
include "coefficients.pxi"


cdef bint sweep(void* pointer) noexcept nogil:
    cdef Chain* chain = <Chain*>pointer
    return (
        file_residuals(chain)
        and (
            relax_stores(chain) if chain.relaxed
            else draw_stores(chain) and draw_error_covariance(chain)
        )
        and draw_coefficients(chain)
        and draw_unit_covariances(chain)
    )


cdef bint resume(void* pointer) noexcept nogil:
    cdef Chain* chain = <Chain*>pointer
    if not tabulate_patterns(chain):
        return fail(&chain.failure, "inverting the error covariance")
    return invert_unit_covariances(chain)


cdef bint draw_unit_covariances(Chain* chain) noexcept nogil:
    cdef Batches* batches = &chain.batches
    if not draw_unit_covariance(
        chain.stream, &chain.level, batches, &chain.intercepts, 0, chain.work
    ):
        return fail(&chain.failure, "drawing the covariance of the intercepts")
    if not draw_unit_covariance(
        chain.stream, &chain.level, batches, &chain.slopes, chain.intercepts.size, chain.work
    ):
        return fail(&chain.failure, "drawing the covariance of the slopes")
    return invert_unit_covariances(chain)


cdef bint invert_unit_covariances(Chain* chain) noexcept nogil:
    return (
        set_unit_precision(&chain.level, &chain.intercepts, 0, chain.work)
        and set_unit_precision(&chain.level, &chain.slopes, chain.intercepts.size, chain.work)
    ) or fail(&chain.failure, "inverting the covariances of the units")


cdef void report_population(void* pointer, double* out) noexcept nogil:
    """The coefficients, then the lower triangles of the three covariances."""
    cdef Chain* chain = <Chain*>pointer
    copy(out, chain.level.population, chain.level.n_population)
    out = pack_lower(out + chain.level.n_population, chain.errors.value, chain.errors.size)
    out = pack_lower(out, chain.intercepts.value, chain.intercepts.size)
    pack_lower(out, chain.slopes.value, chain.slopes.size)


cdef void report_units(void* pointer, double* out) noexcept nogil:
    """unit x random coefficient. Rescaled here, because running means cannot be afterwards."""
    cdef Chain* chain = <Chain*>pointer
    cdef Py_ssize_t random = chain.level.n_random, bundle, lane, unit, j
    cdef lanes* coef = chain.units.scratch
    cdef double* factor = chain.work
    for j in range(random):
        factor[j] = 1
        if chain.scale_of[j] >= 0:
            factor[j] /= sqrt(chain.errors.value[chain.scale_of[j] * (chain.errors.size + 1)])
    for bundle in range(chain.level.n_bundles if random else 0):
        find_unit_coefficients(&chain.level, bundle, coef)
        for lane in range(LANES):
            unit = chain.unit_at[bundle * LANES + lane]
            for j in range(random if unit >= 0 else 0):
                out[unit * random + j] = lane_of(coef[j], lane) * factor[j]


cdef Data open_data(layout, Py_ssize_t n_coef) except *:
    cdef Data data
    designs, filing, tabulated = layout.designs, layout.filing, layout.tabulated
    cdef Py_ssize_t steps = len(layout.side), slots = len(layout.outcome)
    data.steps, data.stores = layout.side.shape[:2]
    data.patterns, data.equations = filing.equation_at.shape
    data.first_step = as_int64(layout.first_step, len(layout.unit_at) + 1)
    data.first_slot = as_int64(layout.first_slot, steps + 1)
    data.side = as_lanes(layout.side, steps * data.stores)
    data.outcome = as_lanes(layout.outcome, slots)
    data.pattern = as_int32(layout.pattern, steps * LANES)

    data.selection_terms = designs.selection.shape[2]
    data.outcome_columns = designs.outcome.shape[1]
    data.borrows = designs.borrows
    data.columns = (1 + data.borrows) * (data.stores + data.selection_terms) + data.outcome_columns
    data.selection_design = as_lanes(designs.selection, steps * data.stores * data.selection_terms)
    data.outcome_design = as_lanes(designs.outcome, slots * data.outcome_columns)
    data.store_at = as_int32(designs.store_at, slots * LANES)
    data.column_of = as_int32(designs.column_of, n_coef)
    data.factor = as_doubles(designs.factor, n_coef)

    data.width = filing.width
    data.streaming = len(filing.side) * data.width > CACHED_LANES
    data.filed_at = as_int64(filing.filed_at, steps * LANES)
    data.filed_side = as_lanes(filing.side, filing.first_group[data.patterns] * data.stores)
    data.equation_at = as_int32(filing.equation_at, data.patterns * data.equations)
    data.pattern_count = as_int64(filing.pattern_count, data.patterns)
    data.first_group = as_int64(filing.first_group, data.patterns + 1)
    data.run_pattern = as_int64(filing.run_pattern, len(filing.run_pattern))
    data.run_start = as_int64(filing.run_start, len(filing.run_pattern) + 1)

    data.entries = len(tabulated.entry_pair)
    data.first_entry = as_int64(tabulated.first_entry, len(tabulated.first_entry))
    data.entry_pair = as_int64(tabulated.entry_pair, data.entries)
    data.products = as_lanes(tabulated.products, len(layout.unit_at) * data.entries)
    return data


cdef class Kernel(_ChainKernel):
    cdef Chain chain

    def __cinit__(self, sampler, state, record, int threads):
        cdef Chain* chain = &self.chain
        cdef Data* data = &chain.data
        layout = sampler.layout
        self.owner = [sampler, dict(state), record]
        cdef Py_ssize_t n_coef = len(sampler.coefficients.names)
        chain.data = open_data(layout, n_coef)
        chain.errors = open_covariance(sampler.error_prior, state, "errors")
        chain.intercepts = open_covariance(sampler.intercept_prior, state, "intercepts")
        chain.slopes = open_covariance(sampler.slope_prior, state, "slopes")
        chain.level = open_second_level(
            layout.moderators, sampler.prior_precision, state, n_coef,
            chain.intercepts.size + chain.slopes.size, self.owner,
        )
        chain.stream = as_streams(state["streams"], len(layout.first_bundle))
        chain.utility = as_lanes(state["utility"], len(layout.side) * data.stores)
        chain.unit_at = as_int64(layout.unit_at, chain.level.n_bundles * LANES)
        chain.scale_of = as_int32(sampler.scale_of, chain.level.n_random)
        chain.relaxed, chain.moved_stores, chain.error_updates = sampler.effort
        self.allocate(layout, threads)
        cdef Family family = Family(
            chain, resume, sweep, report_population, report_units,
            chain.level.n_population + triangle(chain.errors.size)
            + triangle(chain.intercepts.size) + triangle(chain.slopes.size),
            chain.level.n_units * chain.level.n_random,
        )
        self.attach(family, &chain.failure, record, layout.unit_at.ravel())

    cdef allocate(self, layout, int threads):
        cdef Chain* chain = &self.chain
        cdef Data* data = &chain.data
        cdef Py_ssize_t area = data.equations * data.equations, random = chain.level.n_random
        cdef Py_ssize_t sums = chain.level.n_population * (chain.level.n_population + 1)
        cdef Py_ssize_t unit_work = random * (random + 1) + covariance_work(random)
        chain.units = open_blocks(
            layout.first_bundle, chain.stream + 1, threads, max(sums, 2 * data.stores),
            coefficient_work(chain), self.owner,
        )
        chain.runs = open_blocks(
            layout.filing.first_run, chain.stream + 1, threads,
            max(quadratic_size(move_size(data)), area),
            max(
                max(utility_work(chain), heckman_work(chain)),
                max(scatter_work(chain), tabulated_work(chain)),
            ),
            self.owner,
        )
        chain.batches = open_batches(layout.batches, random, chain.units.threads, self.owner)
        # Empty lanes read a spare group of zeros.
        chain.filed = new_lanes(self.owner, (data.first_group[data.patterns] + 1) * data.width)
        chain.mean_index = new_doubles(self.owner, data.stores)
        chain.error_precision = new_doubles(self.owner, area)
        chain.entry_weight = new_doubles(self.owner, data.entries)
        chain.pattern_precision = new_doubles(self.owner, data.patterns * area)
        chain.pattern_whitener = new_doubles(self.owner, data.patterns * area)
        chain.pattern_rows = new_doubles(self.owner, data.patterns * area)
        chain.pattern_work = new_doubles(self.owner, pattern_work(chain))
        chain.work = new_doubles(
            self.owner,
            max(move_work(chain), error_work(chain), sums, unit_work),
        )


cdef inline Py_ssize_t triangle(Py_ssize_t size) noexcept nogil:
    return size * (size + 1) // 2

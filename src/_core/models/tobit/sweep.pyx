"""The Gibbs sampler of the hierarchical multivariate type II Tobit. `sweep` is the algorithm.

The model is that of van Heerde, Gijsbrechts and Pauwels. For each occasion (a unit at a time) and
each store:

    utility = selection intercept + selection terms + u       a visit when it is positive
    outcome = outcome intercept + outcome terms + e           observed on a visit
    (u, e) ~ N(0, errors) within an occasion, over all stores
    a unit's intercepts and slopes are normal around the population's (mcmc/second_level.pxd)

The population's coefficients have a normal prior, and the three covariances (of the errors, the
intercepts and the slopes) the prior of mcmc/covariance.pxd. The probit is the case with no outcome
equations.

The utilities are latent, and are part of the state (Albert and Chib 1993). Missing outcomes are
not: each step integrates them out, or imputes their errors for its own use.

chain.pxi describes the data structures, and defines the terms that the other files use.
"""

from libc.math cimport INFINITY, exp, expm1, log, sqrt
from libc.stdint cimport int32_t, int64_t

from arrays cimport as_doubles, as_int32, as_int64, as_lanes, as_streams, new_doubles, new_lanes
from linalg.lane_matrix cimport (
    ADD, SET, Operand, add_outer, add_scaled_lanes, add_two_row_product, cholesky_and_solve,
    clear_lanes, copy_lanes, dot_lanes, dot_unrolled, draw_from_factored, plain, product,
    product_band, transposed, weighted_sum,
)
from linalg.small_matrix cimport (
    add_scaled, cholesky, clear, copy, dot, draw_gaussian, invert, invert_lower, mirror_lower,
    multiply_cholesky, pack_lower, solve_lower, solve_lower_columns, solve_lower_transposed,
)
from mcmc.blocks cimport Blocks, open_blocks, run_pass
from mcmc.chain cimport Family
from mcmc.covariance cimport (
    Covariance, covariance_work, draw_covariance, draw_prior_scales, find_log_prior, find_precision,
    open_covariance, overrelax_correlation_row, prior_power,
)
from mcmc.failure cimport Failure, fail, run_checked_pass
from mcmc.hamiltonian cimport (
    END, START, Hamiltonian, Place, can_move, open_hamiltonian, take_trajectory,
)
from mcmc.second_level cimport (
    SecondLevel, draw_deviations, draw_population, find_unit_coefficients, integrate_units,
    open_second_level, population_start, prior_gradient, set_unit_precision,
)
from mcmc.slice_sampler cimport slice_scalar
from mcmc.unit_covariance cimport Batches, draw_unit_covariance, open_batches
from mktbayes_random cimport Stream, uniform
from rng.streams cimport chi, fill_normal
from rng.truncated cimport draw_between, overrelax_excess
from simd.lanes cimport (
    ALL_LANES, LANES, abs_lanes, at_least, at_most, choose, gather_from, lane_of, lanes, less,
    mask_bits, prefetch_range, splat, total,
)
from simd.special cimport (
    INV_SQRT_2PI, exp_lanes, find_kernels_and_tails, find_quantiles, find_smaller_tails, log_lanes,
    signed_tail,
)

include "mcmc/kernel.pxi"
include "chain.pxi"
include "patterns.pxi"
include "residuals.pxi"
include "utilities.pxi"
include "error_covariance.pxi"
include "overrelaxation.pxi"
include "coefficients.pxi"
include "tabulated_likelihood.pxi"
include "whitened_likelihood.pxi"
include "slope_ridge.pxi"
include "unit_covariances.pxi"
include "censored_intercepts.pxi"
include "marginal/likelihood.pxi"
include "marginal/errors.pxi"
include "marginal/deviations.pxi"
include "marginal/move.pxi"


cdef bint sweep(void* pointer) noexcept nogil:
    """Updates every parameter. False if a step met a bad number."""
    cdef Chain* chain = <Chain*>pointer

    # 1. The residuals at the current coefficients, by missingness pattern (residuals.pxi).
    if not compute_residuals(chain):
        return False

    if chain.overrelax:
        # 2 and 3 together, for a probit with no missing rows and every variance fixed at one
        # (overrelaxation.pxi).
        if not overrelax_utilities_and_correlations(chain):
            return False
    else:
        # 2. The utilities, from truncated normals (utilities.pxi).
        draw_utilities(chain)
        # 3. The error covariance matrix, given the residuals (error_covariance.pxi).
        if not draw_error_covariance(chain):
            return False

    # 4. The population's coefficients, and then each unit's (coefficients.pxi).
    if not draw_coefficients(chain):
        return False

    # 5. Variance moves between the intercepts and any slopes that act like them (slope_ridge.pxi).
    if not move_along_ridges(chain):
        return False

    # 6. The covariances of the intercepts and of the slopes across units (unit_covariances.pxi).
    #    Then the intercepts' again, with those that the data only bound (censored_intercepts.pxi).
    if not (draw_unit_covariances(chain) and draw_censored_intercepts(chain)):
        return False

    # 7. In some sweeps, all the population's parameters at once, with the utilities moving along
    #    (marginal/move.pxi).
    return move_with_utilities(chain)


cdef bint resume(void* pointer) noexcept nogil:
    """Rebuilds the factors and inverses that a sweep expects but the state does not store."""
    cdef Chain* chain = <Chain*>pointer
    if not factor_patterns(chain):
        return fail(&chain.failure, "inverting the error covariance")
    return invert_unit_covariances(chain)


cdef void report_population(void* pointer, double* out) noexcept nogil:
    """One draw: the coefficients, then the lower triangles of the three covariances."""
    cdef Chain* chain = <Chain*>pointer
    copy(out, chain.level.population, chain.level.n_population)
    out = pack_lower(out + chain.level.n_population, chain.errors.value, chain.errors.size)
    out = pack_lower(out, chain.intercepts.value, chain.intercepts.size)
    pack_lower(out, chain.slopes.value, chain.slopes.size)


cdef void report_units(void* pointer, double* out) noexcept nogil:
    """One draw of the units' coefficients. out: unit x random coefficient.

    With identification="rescale", a selection coefficient is divided by its error's sd here, since
    the running means and sds of these values could not be rescaled afterwards.
    """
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
    """Takes checked pointers into a Layout (mktbayes/tobit/_sampler/layout.py)."""
    cdef Data data
    designs, grouping, tabulated = layout.designs, layout.grouping, layout.tabulated
    cdef Py_ssize_t steps = len(layout.sign), outcome_rows = len(layout.outcome)
    data.steps, data.stores = layout.sign.shape[:2]
    data.patterns, data.equations = grouping.equation_at.shape
    data.first_step = as_int64(layout.first_step, len(layout.unit_at) + 1)
    data.first_outcome_row = as_int64(layout.first_outcome_row, steps + 1)
    data.sign = as_lanes(layout.sign, steps * data.stores)
    data.outcome = as_lanes(layout.outcome, outcome_rows)
    data.pattern = as_int32(layout.pattern, steps * LANES)

    data.selection_terms = designs.selection.shape[2]
    data.outcome_columns = designs.outcome.shape[1]
    data.shares_design = designs.shares_design
    data.columns = (
        (1 + data.shares_design) * (data.stores + data.selection_terms) + data.outcome_columns
    )
    data.selection_design = as_lanes(designs.selection, steps * data.stores * data.selection_terms)
    data.outcome_design = as_lanes(designs.outcome, outcome_rows * data.outcome_columns)
    data.store_at = as_int32(designs.store_at, outcome_rows * LANES)
    data.column_of = as_int32(designs.column_of, n_coef)
    data.factor = as_doubles(designs.factor, n_coef)

    data.width = grouping.width
    data.prefetch = len(grouping.sign) * data.width > CACHED_LANES
    data.grouped_at = as_int64(grouping.grouped_at, steps * LANES)
    data.grouped_sign = as_lanes(grouping.sign, grouping.first_group[data.patterns] * data.stores)
    data.recursion_order = as_int32(
        grouping.recursion_order, len(grouping.segment_pattern) * data.equations
    )
    data.equation_at = as_int32(grouping.equation_at, data.patterns * data.equations)
    data.pattern_count = as_int64(grouping.pattern_count, data.patterns)
    data.first_group = as_int64(grouping.first_group, data.patterns + 1)
    data.segment_pattern = as_int64(grouping.segment_pattern, len(grouping.segment_pattern))
    data.segment_start = as_int64(grouping.segment_start, len(grouping.segment_pattern) + 1)

    data.entries = len(tabulated.entry_element)
    data.first_entry = as_int64(tabulated.first_entry, len(tabulated.first_entry))
    data.entry_element = as_int64(tabulated.entry_element, data.entries)
    data.products = as_lanes(tabulated.products, len(layout.unit_at) * data.entries)
    return data


cdef class Kernel(_ChainKernel):
    """One chain, bound to a TobitSampler and to the arrays of its state."""
    cdef Chain chain

    def __cinit__(self, sampler, state, record, int threads):
        cdef Team* team = self.open_team(threads)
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
            layout.moderators, sampler.prior_mean, sampler.prior_precision, state, n_coef,
            chain.intercepts.size + chain.slopes.size, self.owner,
        )
        chain.stream = as_streams(state["streams"], len(layout.first_bundle))
        chain.utility = as_lanes(state["utility"], len(layout.sign) * data.stores)
        chain.unit_at = as_int64(layout.unit_at, chain.level.n_bundles * LANES)
        chain.scale_of = as_int32(sampler.scale_of, chain.level.n_random)
        chain.term_means = as_doubles(
            sampler.term_means.values, data.equations * (n_coef - data.equations)
        )
        chain.n_ridges = len(sampler.term_means.ridges)
        chain.ridge_slopes = as_int64(sampler.term_means.ridges, chain.n_ridges)
        chain.overrelax, chain.ridge_moves, chain.censored_rounds, chain.sweeps_per_move = (
            sampler.plan
        )
        self.open_move(sampler.move, state, record.tune)
        self.allocate(layout, team)
        cdef Family family = Family(
            chain, resume, sweep, report_population, report_units,
            chain.level.n_population + triangle(chain.errors.size)
            + triangle(chain.intercepts.size) + triangle(chain.slopes.size),
            chain.level.n_units * chain.level.n_random,
        )
        self.attach(family, &chain.failure, record, layout.unit_at.ravel())
        chain.sweeps = &self.record.clock.sweeps

    cdef open_move(self, move, state, int64_t tune):
        """Sets up step 7. `move` is from mktbayes/tobit/_sampler/move.py."""
        cdef Chain* chain = &self.chain
        cdef const Data* data = &chain.data
        cdef Py_ssize_t random = chain.level.n_random, used = move.size > 0
        open_hamiltonian(&chain.hamiltonian, move.size, state, self.owner)
        chain.hamiltonian.n_positive = random
        chain.tune = tune
        chain.hamiltonian.tuning_updates = tune // max(chain.sweeps_per_move, 1)
        chain.moved_coefficients, chain.spread_entries = move.coefficients, len(move.entry_row)
        chain.entry_row = as_int64(move.entry_row, chain.spread_entries)
        chain.entry_column = as_int64(move.entry_column, chain.spread_entries)
        chain.factor = new_doubles(self.owner, random * random)
        chain.standardised = new_lanes(self.owner, used * chain.level.n_bundles * random)
        chain.upper_share = new_lanes(
            self.owner, used * data.first_group[data.patterns] * data.stores
        )
        chain.saved_utility = new_lanes(self.owner, used * data.steps * data.stores)
        chain.move_work = new_doubles(self.owner, move_work(chain))

    cdef allocate(self, layout, Team* team):
        """Allocates all the workspace, so that a sweep allocates nothing."""
        cdef Chain* chain = &self.chain
        cdef Data* data = &chain.data
        cdef Py_ssize_t area = data.equations * data.equations, random = chain.level.n_random
        cdef Py_ssize_t sums = chain.level.n_population * (chain.level.n_population + 1)
        cdef Py_ssize_t unit_work = random * (random + 1) + covariance_work(random)
        cdef Py_ssize_t columns = intercept_columns(chain), bundles = chain.level.n_bundles
        chain.units = open_blocks(
            layout.first_bundle, chain.stream + 1, team,
            max(sums, columns * columns, chain.hamiltonian.size),
            max(coefficient_work(chain), ridge_work(chain), columns), self.owner,
        )
        chain.segments = open_blocks(
            layout.grouping.first_segment, chain.stream + 1, team,
            area + 1,
            max(
                max(utility_work(chain), recursion_work(chain)),
                max(scatter_work(chain), tabulated_work(chain)),
            ),
            self.owner,
        )
        chain.batches = open_batches(layout.batches, random, team, self.owner)
        # The extra group stays zero. Lanes without an occasion read from it.
        chain.grouped = new_lanes(self.owner, (data.first_group[data.patterns] + 1) * data.width)
        chain.intervals = <Interval*>new_lanes(self.owner, 3 * bundles * chain.intercepts.size)
        chain.error_precision = new_doubles(self.owner, area)
        chain.entry_weight = new_doubles(self.owner, data.entries)
        chain.pattern_precision = new_doubles(self.owner, data.patterns * area)
        chain.pattern_whitener = new_doubles(self.owner, data.patterns * area)
        chain.pattern_rows = new_doubles(self.owner, data.patterns * area)
        chain.pattern_work = new_doubles(self.owner, pattern_work(chain))
        chain.work = new_doubles(
            self.owner,
            max(error_work(chain), sums, unit_work)
            + censoring_work(chain) + chain.level.n_population,
        )


cdef inline Py_ssize_t triangle(Py_ssize_t size) noexcept nogil:
    """The number of elements in a lower triangle."""
    return size * (size + 1) // 2

"""The Gibbs sampler of the hierarchical multivariate type II Tobit.

    utility = selection intercept + selection terms + u       a visit when it is positive
    outcome = outcome intercept + outcome terms + e           seen on a visit
    (u, e) ~ N(0, errors) within an occasion, over all stores
    a unit's intercepts and slopes follow the second level (second_level.pxd)

The population's coefficients have a normal prior, and the three covariances the prior of
covariance.pxd. The probit is the case with no outcome equations.
"""

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, sqrt
from libc.stdint cimport int32_t, int64_t

from arrays cimport as_int32, as_int64, as_lanes, as_streams, new_doubles, new_lanes
from chain cimport Family, Record, advance_chain, open_record
from covariance cimport (
    Covariance, covariance_work, draw_covariance, draw_prior_scales, find_precision,
    open_covariance,
)
from lane_matrix cimport (
    ADD, SET, add_scaled_lanes, clear_lanes, dot_lanes, plain, product, product_band, product_tile,
    transposed,
)
from lanes cimport (
    LANES, abs_lanes, first_lane, lane_of, lanes, less, mask_bits, pack, prefetch_run, splat, total,
)
from mktbayes_random cimport Stream
from second_level cimport (
    Level, draw_deviations, draw_population, draw_unit_covariance, find_unit_coefficients,
    integrate_units, open_level, set_unit_precision, total_sums,
)
from small_matrix cimport (
    add_scaled, cholesky, clear, copy, dot, invert, invert_root, pack_lower, solve_root,
    solve_root_transposed,
)
from streams cimport chi, fill_normal
from truncated cimport draw_excess

include "tobit_chain.pxi"
include "tobit_utilities.pxi"
include "tobit_errors.pxi"
include "tobit_likelihood.pxi"
include "tobit_coefficients.pxi"


cdef bint sweep(void* pointer) noexcept nogil:
    cdef Chain* chain = <Chain*>pointer
    return (
        draw_utilities(chain)
        and draw_error_covariance(chain)
        and draw_coefficients(chain)
        and draw_unit_covariances(chain)
    )


cdef bint draw_unit_covariances(Chain* chain) noexcept nogil:
    cdef Scratch* scratch = chain.scratch
    if not draw_unit_covariance(
        chain.streams, &chain.level, &chain.intercepts, 0, scratch.work, scratch.wide
    ):
        return fail(chain, "drawing the covariance of the intercepts")
    if not draw_unit_covariance(
        chain.streams, &chain.level, &chain.slopes, chain.intercepts.size, scratch.work,
        scratch.wide,
    ):
        return fail(chain, "drawing the covariance of the slopes")
    return invert_unit_covariances(chain)


cdef bint invert_unit_covariances(Chain* chain) noexcept nogil:
    cdef double* work = chain.scratch.work
    return (
        set_unit_precision(&chain.level, &chain.intercepts, 0, work)
        and set_unit_precision(&chain.level, &chain.slopes, chain.intercepts.size, work)
    ) or fail(chain, "inverting the covariances of the units")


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
    cdef lanes* coef = chain.scratch.wide
    cdef double* factor = chain.scratch.work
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


cdef Data open_data(layout) except *:
    cdef Data data
    cdef Py_ssize_t steps = len(layout.side), slots = len(layout.outcome)
    data.stores = layout.side.shape[1]
    data.selection_terms = layout.selection_design.shape[2]
    data.outcome_columns = layout.outcome_design.shape[1]
    data.patterns, data.equations = layout.equation_at.shape
    data.blocks = len(layout.first_bundle) - 1
    data.first_bundle = as_int64(layout.first_bundle, data.blocks + 1)
    data.first_step = as_int64(layout.first_step, layout.first_bundle[data.blocks] + 1)
    data.first_slot = as_int64(layout.first_slot, steps + 1)
    data.selection_design = as_lanes(
        layout.selection_design, steps * data.stores * data.selection_terms
    )
    data.side = as_lanes(layout.side, steps * data.stores)
    data.outcome_design = as_lanes(layout.outcome_design, slots * data.outcome_columns)
    data.outcome = as_lanes(layout.outcome, slots)
    data.pattern = as_int32(layout.pattern, steps * LANES)
    data.run_length = as_int64(layout.run_length, steps)
    data.residual_at = as_int64(layout.residual_at, steps * LANES)
    data.equation_at = as_int32(layout.equation_at, data.patterns * data.equations)
    data.pattern_count = as_int64(layout.pattern_count, data.patterns)
    data.first_group = as_int64(layout.first_group, data.patterns + 1)
    data.is_tabulated = as_int32(layout.tabulated.steps, steps)
    data.tabulated = len(layout.tabulated.occasions)
    data.occasions = as_lanes(layout.tabulated.occasions, data.tabulated)
    data.term_sums = as_lanes(
        layout.tabulated.term_sums, data.tabulated * data.selection_terms * data.stores
    )
    data.term_products = as_lanes(
        layout.tabulated.term_products,
        data.tabulated * triangle(data.selection_terms) * triangle(data.stores),
    )
    return data


cdef class Kernel:
    """Advances one chain. All that lasts from sweep to sweep is in `state` and `record`."""

    cdef Chain chain
    cdef Family family
    cdef Record record
    cdef list owner

    def __cinit__(self, sampler, state, record, int threads):
        cdef Chain* chain = &self.chain
        cdef Data* data = &chain.data
        layout = sampler.layout
        self.owner = [sampler, dict(state), record]
        chain.data = open_data(layout)
        cdef Py_ssize_t n_coef = data.stores + data.selection_terms + data.outcome_columns
        data.column_of = as_int32(sampler.column_of, n_coef)
        chain.errors = open_covariance(sampler.error_prior, state, "errors")
        chain.intercepts = open_covariance(sampler.intercept_prior, state, "intercepts")
        chain.slopes = open_covariance(sampler.slope_prior, state, "slopes")
        chain.level = open_level(
            layout.moderators, sampler.prior_precision, state, n_coef,
            chain.intercepts.size + chain.slopes.size, self.owner,
        )
        chain.streams = as_streams(state["streams"], data.blocks + 1)
        chain.utility = as_lanes(state["utility"], len(layout.side) * data.stores)
        chain.unit_at = as_int64(layout.unit_at, chain.level.n_bundles * LANES)
        chain.scale_of = as_int32(sampler.scale_of, chain.level.n_random)
        chain.error_updates = sampler.error_updates
        chain.threads = max(1, min(threads, data.blocks))
        self.allocate()
        self.family = Family(
            chain, sweep, report_population, report_units,
            chain.level.n_population + triangle(chain.errors.size)
            + triangle(chain.intercepts.size) + triangle(chain.slopes.size),
            chain.level.n_units * chain.level.n_random,
        )
        self.record = open_record(record, &self.family, self.owner)

    cdef allocate(self):
        cdef Chain* chain = &self.chain
        cdef Data* data = &chain.data
        cdef Py_ssize_t size = data.equations, random = chain.level.n_random, thread
        cdef Py_ssize_t population = chain.level.n_population
        cdef Py_ssize_t unit_work = random * random + covariance_work(random)
        chain.utility_precision = new_lanes(self.owner, data.stores * data.stores)
        chain.pattern_whitener = new_doubles(self.owner, data.patterns * size * size)
        chain.pattern_regression = new_doubles(self.owner, data.patterns * data.stores * (size + 2))
        chain.pattern_rows = new_doubles(self.owner, data.patterns * size * size)
        chain.residuals = new_lanes(self.owner, data.first_group[data.patterns] * size)
        chain.block_totals = new_doubles(self.owner, data.blocks * population * (population + 1))
        chain.block_failure = <int64_t*>new_doubles(self.owner, data.blocks)
        chain.scratch = <Scratch*>new_doubles(self.owner, 2 * chain.threads)
        for thread in range(chain.threads):
            chain.scratch[thread] = Scratch(
                new_doubles(self.owner, max(error_work(chain), unit_work)),
                new_lanes(self.owner, max(utility_work(chain), coefficient_work(chain))),
            )

    def advance(self, int64_t sweeps, out):
        """Returns None, or after a bad number the step that met it and the unit (or -1)."""
        cdef Chain* chain = &self.chain
        chain.failed_step = "recording a draw"
        chain.failed_unit = -1
        if (
            tabulate_patterns(chain)
            and invert_unit_covariances(chain)
            and advance_chain(&self.family, &self.record, sweeps, out)
        ):
            return None
        return chain.failed_step.decode(), chain.failed_unit


cdef inline Py_ssize_t triangle(Py_ssize_t size) noexcept nogil:
    return size * (size + 1) // 2

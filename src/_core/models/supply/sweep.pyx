"""The supply-side models: their log densities in free coordinates, and one sampler for them all.

Latent variables are integrated out, and the constants are kept, so that a density integrates to the
evidence. Only the share of the prior that a supply story cuts away is not allowed for: it cancels
in p(y, x) / p(x). pricing.pxi and production.pxi state the models.
"""

from libc.math cimport INFINITY, M_PI, ceil, exp, fabs, isfinite, lgamma, log, log1p, sqrt
from libc.stdint cimport int64_t

from arrays cimport as_doubles, as_lanes, as_streams, new_doubles, new_lanes
from linalg.lane_matrix cimport weighted_sum
from linalg.small_matrix cimport copy, dot, draw_inverse_wishart_cholesky, multiply_cholesky
from mcmc.chain cimport Family, Record
from mcmc.failure cimport Failure, fail
from mcmc.slice_sampler cimport (
    SliceSampler, Target, adapt_covariance, propose_independently, slice_along, slice_each_axis,
)
from mktbayes_random cimport Stream
from simd.lanes cimport (
    LANES, at_least, at_most, lane_of, lanes, less, mask_bits, splat, sqrt_lanes, total,
)
from simd.special cimport exp_lanes, log_lanes

cdef double LOG_TWO_PI = log(2 * M_PI)
cdef double FARTHEST = 100  # in a log coordinate: past it exp() squared may overflow

include "mcmc/kernel.pxi"
include "pricing.pxi"
include "production.pxi"


cdef inline double log_normal(double squares, double variance, double count) noexcept nogil:
    """Of `count` centred normals, given their sum of squares."""
    return -(squares / variance + count * (LOG_TWO_PI + log(variance))) / 2


cdef struct Chain:
    SliceSampler slicer
    Record* record
    Failure failure
    Production* production  # or NULL
    Py_ssize_t modes
    const double* mode_centres
    const double* mode_roots


cdef bint sweep(void* pointer) noexcept nogil:
    cdef Chain* chain = <Chain*>pointer
    slice_each_axis(&chain.slicer)
    propose_independently(&chain.slicer, chain.slicer.centre, chain.slicer.cholesky, 1)
    if chain.modes:
        propose_independently(&chain.slicer, chain.mode_centres, chain.mode_roots, chain.modes)
    if chain.record.clock.sweeps < chain.record.tune:
        adapt_covariance(&chain.slicer, chain.record.clock.sweeps + 1, chain.record.tune)
    return check_density(chain)


cdef bint resume(void* pointer) noexcept nogil:
    cdef SliceSampler* slicer = &(<Chain*>pointer).slicer
    slicer.value = slicer.target.log_density(slicer.target.model, slicer.point)
    return check_density(<Chain*>pointer)


cdef bint check_density(Chain* chain) noexcept nogil:
    return isfinite(chain.slicer.value) or fail(&chain.failure, "evaluating the posterior density")


cdef void report_population(void* pointer, double* out) noexcept nogil:
    cdef Chain* chain = <Chain*>pointer
    cdef SliceSampler* slicer = &chain.slicer
    copy(out, slicer.point, slicer.target.size)
    if chain.production:
        describe_production(chain.production, slicer.point, slicer.stream, out + slicer.target.size)


cdef void report_units(void* pointer, double* out) noexcept nogil:
    cdef Chain* chain = <Chain*>pointer
    if chain.production and chain.production.units:
        draw_intercepts(chain.production, chain.slicer.stream, out)


cdef class Density:
    """One model on one table. It has scratch of its own, so threads must not share it."""

    cdef Pricing pricing
    cdef Production production
    cdef Target target
    cdef list owner

    def __cinit__(self, layout):
        self.owner = [layout]
        if layout.kind == "pricing":
            self.pricing = open_pricing(layout, self.owner)
            self.target = Target(&self.pricing, pricing_density, layout.size)
        else:
            self.production = open_production(layout, self.owner)
            self.target = Target(&self.production, production_density, layout.size)

    def fill(self, points, out):
        cdef Py_ssize_t n = len(out), size = self.target.size, i
        cdef const double* point = as_doubles(points, n * size)
        cdef double* value = as_doubles(out, n)
        with nogil:
            for i in range(n):
                value[i] = self.target.log_density(self.target.model, point + i * size)


cdef class Kernel(_ChainKernel):
    cdef Chain chain

    def __cinit__(self, sampler, state, record):
        cdef Density density = Density(sampler.layout)
        cdef SliceSampler* slicer = &self.chain.slicer
        cdef Py_ssize_t n = density.target.size
        self.owner = [sampler, density, dict(state), record]
        slicer.target, slicer.stream = density.target, as_streams(state["streams"], 1)
        slicer.point, slicer.centre = as_doubles(state["point"], n), as_doubles(state["centre"], n)
        slicer.cholesky = as_doubles(state["root"], n * n)
        slicer.moments = as_doubles(state["moments"], 1 + n + n * n)
        slicer.work = new_doubles(self.owner, n * (n + 2))
        self.chain.record, self.chain.modes = &self.record, len(sampler.mode_centres)
        self.chain.mode_centres = as_doubles(sampler.mode_centres, self.chain.modes * n)
        self.chain.mode_roots = as_doubles(sampler.mode_roots, self.chain.modes * n * n)
        self.chain.production = NULL if sampler.layout.kind == "pricing" else &density.production
        cdef Family family = Family(
            &self.chain, resume, sweep, report_population, report_units, sampler.n_population_values,
            sampler.n_unit_values,
        )
        self.attach(family, &self.chain.failure, record, ())

"""The supply models' log posterior densities, and the one sweep that samples any of them.

pricing.pxi and production.pxi state the models. Each density is a function of a `point`, the vector
of unconstrained parameters. Latent variables are integrated out and normalising constants are kept,
so that the density integrates to the marginal likelihood. One constant is left out: the prior is
not renormalised after a supply story truncates it. That constant cancels in p(y, x) / p(x), and
the layouts give it for a story's baseline.
"""

from libc.math cimport INFINITY, M_PI, ceil, exp, fabs, isfinite, lgamma, log, log1p, sqrt

from arrays cimport as_doubles, as_lanes, as_streams, new_doubles, new_lanes
from linalg.lane_matrix cimport weighted_sum
from linalg.small_matrix cimport copy, dot, draw_inverse_wishart_cholesky, multiply_cholesky
from mcmc.chain cimport Family, Record
from mcmc.failure cimport Failure, fail
from mcmc.slice_sampler cimport (
    SliceSampler, SliceTarget, adapt_covariance, propose_independently, slice_along,
    slice_each_axis,
)
from mktbayes_random cimport Stream
from simd.lanes cimport (
    LANES, at_least, at_most, lane_of, lanes, less, mask_bits, splat, sqrt_lanes, total,
)
from simd.special cimport exp_lanes, factor_normal_cdf, log_lanes, lower_tail_exponent

cdef double LOG_TWO_PI = log(2 * M_PI)
cdef double MAX_LOG = 100  # bounds what is exponentiated, so that squares cannot overflow

include "mcmc/kernel.pxi"
include "pricing.pxi"
include "production.pxi"


cdef inline double log_normal(double squares, double variance, double count) noexcept nogil:
    """The log density of `count` independent zero-mean normals, given their sum of squares."""
    return -(squares / variance + count * (LOG_TWO_PI + log(variance))) / 2


cdef inline lanes sum_exp(const lanes* log_terms, Py_ssize_t n, lanes largest) noexcept nogil:
    """The sum of exp(log_terms - largest). Taking out the largest term prevents overflow."""
    cdef lanes out = splat(0.0)
    cdef Py_ssize_t i
    for i in range(n):
        out += exp_lanes(at_least(log_terms[i] - largest, splat(-100.0)))
    return out


cdef struct Chain:
    SliceSampler sampler
    Record* record
    Failure failure
    Production* production  # NULL for the pricing model
    Py_ssize_t n_modes  # zero unless the posterior may have several
    const double* mode_centres  # mode x parameter
    const double* mode_choleskys  # mode x parameter x parameter


cdef bint sweep(void* pointer) noexcept nogil:
    """Updates all the parameters given the data. mcmc/slice_sampler.pxd has the steps."""
    cdef Chain* chain = <Chain*>pointer
    cdef SliceSampler* sampler = &chain.sampler
    slice_each_axis(sampler)
    propose_independently(sampler, sampler.centre, sampler.cholesky, 1)
    if chain.n_modes:
        propose_independently(sampler, chain.mode_centres, chain.mode_choleskys, chain.n_modes)
    if chain.record.clock.sweeps < chain.record.tune:
        adapt_covariance(sampler, chain.record.clock.sweeps + 1, chain.record.tune)
    return check_density(chain)


cdef bint resume(void* pointer) noexcept nogil:
    """Recomputes the log density at the current point, which the state arrays do not hold."""
    cdef SliceSampler* sampler = &(<Chain*>pointer).sampler
    sampler.log_density = sampler.target.log_density(sampler.target.model, sampler.point)
    return check_density(<Chain*>pointer)


cdef bint check_density(Chain* chain) noexcept nogil:
    return (
        isfinite(chain.sampler.log_density)
        or fail(&chain.failure, "evaluating the posterior density")
    )


cdef void report_population(void* pointer, double* out) noexcept nogil:
    """Writes the point and, for the production model, the parameters derived from it."""
    cdef Chain* chain = <Chain*>pointer
    cdef SliceSampler* sampler = &chain.sampler
    copy(out, sampler.point, sampler.target.size)
    if chain.production:
        report_derived(chain.production, sampler.point, sampler.stream, out + sampler.target.size)


cdef void report_units(void* pointer, double* out) noexcept nogil:
    """Must follow `report_population`, which leaves the model set to the current point."""
    cdef Chain* chain = <Chain*>pointer
    if chain.production and chain.production.n_units:
        draw_intercepts(chain.production, chain.sampler.stream, out)


cdef class Density:
    """The log density of one model on one table. It holds scratch, so threads must not share it."""

    cdef Pricing pricing
    cdef Production production
    cdef SliceTarget target
    cdef list owner  # keeps alive the arrays that the structs point into

    def __cinit__(self, layout):
        self.owner = [layout]
        if layout.kind == "pricing":
            self.pricing = open_pricing(layout, self.owner)
            self.target = SliceTarget(&self.pricing, pricing_density, layout.n_parameters)
        else:
            self.production = open_production(layout, self.owner)
            self.target = SliceTarget(&self.production, production_density, layout.n_parameters)

    def fill(self, points, out):
        """Writes to `out` the log density at each row of `points`."""
        cdef Py_ssize_t n = len(out), size = self.target.size, i
        cdef const double* point = as_doubles(points, n * size)
        cdef double* value = as_doubles(out, n)
        with nogil:
            for i in range(n):
                value[i] = self.target.log_density(self.target.model, point + i * size)


cdef class Kernel(_ChainKernel):
    """Advances one chain of a `SupplySampler`."""

    cdef Chain chain

    def __cinit__(self, sampler, state, record):
        cdef Density density = Density(sampler.layout)
        cdef Chain* chain = &self.chain
        cdef Py_ssize_t n = density.target.size
        self.owner = [sampler, density, dict(state), record]
        chain.sampler.target = density.target
        chain.sampler.stream = as_streams(state["streams"], 1)
        chain.sampler.point = as_doubles(state["point"], n)
        chain.sampler.centre = as_doubles(state["centre"], n)
        chain.sampler.cholesky = as_doubles(state["root"], n * n)
        chain.sampler.moments = as_doubles(state["moments"], 1 + n + n * n)
        chain.sampler.work = new_doubles(self.owner, n * (n + 2))
        chain.record, chain.n_modes = &self.record, len(sampler.mode_centres)
        chain.mode_centres = as_doubles(sampler.mode_centres, chain.n_modes * n)
        chain.mode_choleskys = as_doubles(sampler.mode_choleskys, chain.n_modes * n * n)
        chain.production = NULL if sampler.layout.kind == "pricing" else &density.production
        cdef Family family = Family(
            chain, resume, sweep, report_population, report_units, sampler.n_population_values,
            sampler.n_unit_values,
        )
        self.attach(family, &chain.failure, record, ())

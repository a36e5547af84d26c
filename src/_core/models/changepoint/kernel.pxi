# The border with Python: opening a chain, and reporting its draws.

cdef bint resume(void* pointer) noexcept nogil:
    return invert_unit_covariance(<Chain*>pointer)


cdef void report_population(void* pointer, double* out) noexcept nogil:
    """Common, first stage, population, latent shares, both covariances, and the stages' shares."""
    cdef Chain* chain = <Chain*>pointer
    cdef const Data* data = &chain.data
    cdef const Level* level = &chain.level
    cdef Py_ssize_t k, stages = level.changepoints + 1
    out = append(out, chain.common, data.terms - data.random)
    out = append(out, chain.first_stage, data.instruments)
    out = append(out, level.population, level.traits * level.size)
    out = append(out, level.latent_share, level.latent)
    out = pack_lower(out, chain.errors.cov.value, chain.errors.cov.size)
    out = pack_lower(out, level.cov.value, level.size)
    cdef double* before = sum_over_units(chain, count_rows_before, stages)
    before[stages - 1] = data.dosed_rows
    for k in range(stages):
        out[k] = (before[k] - (before[k - 1] if k else 0)) / data.dosed_rows


cdef inline double* append(double* out, const double* values, Py_ssize_t n) noexcept nogil:
    copy(out, values, n)
    return out + n


cdef int count_rows_before(
    void* context, Py_ssize_t bundle, Stream* _stream, lanes* sums, lanes* work
) noexcept nogil:
    cdef Chain* chain = <Chain*>context
    cdef Spell spell = spell_of(chain, bundle)
    cdef int32_t* starts = <int32_t*>work
    cdef Py_ssize_t k
    find_starts(&spell, times_of(&chain.level, bundle), starts)
    for k in range(spell.changepoints):
        sums[k] = sums[k] + pack(starts[0], starts[1], starts[2], starts[3])
        starts += LANES
    return 0


cdef Py_ssize_t count_unit_values(const Level* level) noexcept nogil:
    return level.varying + level.changepoints + level.latent


cdef void report_units(void* pointer, double* out) noexcept nogil:
    """unit x (varying values, delays, latent instruments as 0 or 1).

    The intercept is uncentred here, because its running mean square cannot be afterwards.
    """
    cdef Chain* chain = <Chain*>pointer
    cdef const Data* data = &chain.data
    cdef const Level* level = &chain.level
    cdef Py_ssize_t n = count_unit_values(level), bundle, unit, j
    cdef lanes* own = chain.blocks.scratch
    cdef double offset = dot(chain.common, data.term_offset + data.random, data.terms - data.random)
    cdef int lane
    for bundle in range(data.bundles):
        for j in range(level.varying):
            own[j] = values_of(level, bundle)[j]
        own[0] = own[0] - weighted_sum(own, data.term_offset, data.random) - offset
        for j in range(level.changepoints):
            own[level.varying + j] = delay_of(times_of(level, bundle)[j])
        for j in range(level.latent):
            own[n - level.latent + j] = traits_of(level, bundle)[level.moderators + j] + 0.5
        for lane in range(LANES):
            unit = data.unit_at[bundle * LANES + lane]
            for j in range(n if unit >= 0 else 0):
                out[unit * n + j] = lane_of(own[j], lane)


cdef Data open_data(layout, term_offset) except *:
    cdef Data data
    cdef Py_ssize_t steps = len(layout.design), sums = len(layout.age)
    data.bundles, data.random, data.columns, _lanes = layout.term_sums.shape
    data.terms = len(term_offset)
    data.dose, data.outcome = data.columns - 2, data.columns - 1
    data.instruments = data.dose - data.terms
    data.units = (layout.unit_at >= 0).sum()
    data.rows, data.dosed_rows = layout.present.sum(), (layout.age < INFINITY).sum()
    data.first_step = as_int64(layout.first_step, 2 * data.bundles + 1)
    data.first_sum = as_int64(layout.first_sum, data.bundles + 1)
    data.unit_at = as_int64(layout.unit_at, data.bundles * LANES)
    data.design = as_lanes(layout.design, steps * data.columns)
    data.present = as_lanes(layout.present, steps)
    data.age = as_lanes(layout.age, sums)
    data.dose_sums = as_lanes(layout.dose_sums, sums * data.columns)
    data.term_sums = as_lanes(layout.term_sums, data.bundles * data.random * data.columns)
    data.gram = as_doubles(layout.gram, data.columns * data.columns)
    data.dosed_gram = as_doubles(layout.dosed_gram, data.columns * data.columns)
    data.term_offset = as_doubles(term_offset, data.terms)
    return data


cdef Level open_level(sampler, state, const Data* data, list owner) except *:
    cdef Level level
    cdef lanes* fixed = NULL
    level.changepoints = sampler.changepoints
    level.times = level.changepoints if sampler.delays is None else 0
    level.linear = data.random + level.changepoints + 1
    level.varying = level.linear + level.times
    level.traits, level.size = sampler.population_prior.shape
    level.latent = level.size - level.varying
    level.moderators = level.traits - level.latent
    free = sampler.population_prior.ravel().nonzero()[0].astype("int64")
    owner.append(free)
    level.n_free = len(free)
    level.free = as_int64(free, level.n_free)
    level.prior = as_doubles(sampler.population_prior, level.traits * level.size)
    if sampler.delays is not None:
        fixed = new_lanes(owner, level.changepoints)
        for k in range(level.changepoints):
            fixed[k] = splat(sampler.delays[k])
    level.fixed_times = fixed
    level.population = as_doubles(state["population"], level.traits * level.size)
    level.latent_share = as_doubles(state["latent_share"], level.latent)
    level.unit_traits = as_lanes(state["unit_traits"], data.bundles * level.traits)
    level.unit_values = as_lanes(state["unit_values"], data.bundles * level.size)
    level.deviation = new_lanes(owner, data.bundles * level.size)
    level.precision = new_doubles(owner, level.size * level.size)
    level.cov = open_covariance(sampler.unit_prior, state, "unit_cov")
    return level


cdef class Kernel(_ChainKernel):
    cdef Chain chain

    def __cinit__(self, sampler, state, record, int threads):
        cdef Chain* chain = &self.chain
        cdef Data* data = &chain.data
        self.owner = [sampler, dict(state), record]
        chain.data = open_data(sampler.layout, sampler.term_offset)
        chain.level = open_level(sampler, state, data, self.owner)
        chain.errors.endogenous = sampler.endogenous
        chain.errors.cov = open_covariance(sampler.error_prior, state, "error_cov")
        chain.stream = as_streams(state["streams"], len(sampler.layout.first_bundle))
        chain.common = as_doubles(state["common"], data.terms - data.random)
        chain.common_prior = as_doubles(sampler.common_prior, data.terms - data.random)
        chain.first_stage = as_doubles(state["first_stage"], data.instruments)
        chain.first_stage_prior = as_doubles(sampler.first_stage_prior, data.instruments)
        chain.first_stage_steps = sampler.first_stage_steps
        self.allocate(sampler.layout, threads)
        cdef Family family = Family(
            chain, resume, sweep, report_population, report_units, sampler.n_population_values,
            data.units * count_unit_values(&chain.level),
        )
        self.attach(family, &chain.failure, record, sampler.layout.unit_at.ravel())
        chain.sweeps = &self.record.clock.sweeps
        chain.settled = sampler.settling_sweeps(record.tune)

    cdef allocate(self, layout, int threads):
        cdef Chain* chain = &self.chain
        cdef const Data* data = &chain.data
        cdef const Level* level = &chain.level
        cdef Py_ssize_t steps = len(layout.design), sums = len(layout.age)
        cdef Py_ssize_t longest = layout.longest_run
        cdef Py_ssize_t cross = level.linear * (level.linear + later_columns(chain))
        # No system that a step solves has more unknowns than this.
        cdef Py_ssize_t n = max(form_size(chain), level.n_free, level.traits + level.size)
        chain.net_outcome = new_lanes(self.owner, steps)
        chain.outcome_error = new_lanes(self.owner, steps)
        chain.dose_error = new_lanes(self.owner, steps)
        chain.latent_sums = new_lanes(self.owner, data.bundles * data.random)
        chain.latent_gram = new_doubles(self.owner, data.columns)
        chain.dosed_products = new_doubles(self.owner, data.instruments + 2)
        chain.residual_sums = new_lanes(self.owner, sums + data.bundles * data.random)
        chain.cell_upper = new_lanes(self.owner, sums * level.times)
        chain.cell_likelihood = new_lanes(self.owner, sums * level.times)
        chain.cell_count = <int64_t*>new_doubles(self.owner, data.bundles)
        chain.cross = new_lanes(self.owner, data.bundles * cross)
        chain.factor = new_lanes(self.owner, data.bundles * level.linear * level.linear)
        chain.work = new_doubles(
            self.owner,
            newton_work(n) + quadratic_size(n) + 4 * n + covariance_work(level.size),
        )
        chain.blocks = open_blocks(
            layout.first_bundle, chain.stream + 1, threads, quadratic_size(n),
            3 * cross + 3 * longest + n + delay_work(level, longest), self.owner,
        )

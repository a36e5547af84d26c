# What Python calls: `Kernel`, which binds a chain to its arrays, and `weigh_delays`.

cdef bint resume(void* pointer) noexcept nogil:
    """Rebuilds what a sweep expects but the state does not hold."""
    return invert_unit_covariance(<Chain*>pointer)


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


cdef SecondLevel open_level(sampler, state, const Data* data, list owner) except *:
    cdef SecondLevel level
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
    """Advances one chain of a `ChangepointSampler`."""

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
        chain.time_regression_start = sampler.time_regression_start(record.tune)

    cdef allocate(self, layout, int threads):
        cdef Chain* chain = &self.chain
        cdef const Data* data = &chain.data
        cdef const SecondLevel* level = &chain.level
        cdef Py_ssize_t steps = len(layout.design), sums = len(layout.age)
        cdef Py_ssize_t longest = layout.longest_run
        cdef Py_ssize_t cross = level.linear * (level.linear + other_columns(chain))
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
        chain.unit_cholesky = new_lanes(self.owner, data.bundles * level.linear * level.linear)
        chain.work = new_doubles(
            self.owner,
            newton_work(n) + quadratic_size(n) + 4 * n + covariance_work(level.size),
        )
        chain.blocks = open_blocks(
            layout.first_bundle, chain.stream + 1, threads, quadratic_size(n),
            3 * cross + 3 * longest + n + delay_work(level, longest), self.owner,
        )


def weigh_delays(
    age, dose_sums, term_sums, residual_sums, mean, values, precision, double error_precision,
    Py_ssize_t k,
):
    """The posterior mass of each cell of response time k, in lane 0, or None after a bad number.

    This is the first half of `draw_time`, for `kernels.changepoint_probabilities`. The first four
    arrays are those of a `DoseHistory`, whose columns are the random terms and the dose. `mean` and
    `precision` are the prior of the unit's `values`.
    """
    cdef Py_ssize_t rows = len(age) - 1, random = len(term_sums), size = len(mean), c
    cdef Py_ssize_t changepoints = (size - random - 1) // 2, linear = size - changepoints
    cdef Py_ssize_t capacity = most_cells(rows, changepoints), count
    cdef list owner = []
    cdef DoseHistory history = DoseHistory(
        rows, random, changepoints, random + 1, random, as_lanes(age, rows + 1),
        as_lanes(dose_sums, (rows + 1) * (random + 1)), as_lanes(term_sums, random * (random + 1)),
        as_lanes(residual_sums, random + rows + 1),
    )
    deviation = values - mean
    cdef const lanes* means = as_lanes(mean, size)
    cdef const lanes* times = as_lanes(values, size) + linear
    cdef ConditionalPrior prior = condition_prior(
        as_doubles(precision, size * size), means, as_lanes(deviation, size), size, linear,
        linear + k, new_lanes(owner, prior_size(linear)),
    )
    cdef lanes* upper = new_lanes(owner, 4 * capacity)
    cdef lanes* mass = upper + capacity
    cdef lanes* work = new_lanes(owner, capacity + prior_size(linear))
    cdef int32_t* starts = <int32_t*>new_lanes(owner, capacity * changepoints)
    cdef int failed
    with nogil:
        count = list_cells(&history, times, k, upper, starts, work)
        failed = find_cell_masses(
            &history, &prior, means[linear + k], error_precision, count, upper, starts, mass,
            mass + capacity, mass + 2 * capacity, work,
        )
    return None if failed else [lane_of(mass[c], 0) for c in range(count)]

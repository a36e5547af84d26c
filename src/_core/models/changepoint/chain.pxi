# One chain's data, state and scratch. mktbayes.changepoint._sampler.layout describes the data.

cdef struct Data:
    # The design's columns: random terms, common terms, instruments, the dose, the outcome.
    Py_ssize_t units, bundles, random, terms, instruments, columns, dose, outcome
    const int64_t* first_step  # two for each bundle: its undosed rows, then its dosed ones
    const int64_t* first_sum  # each bundle's place in `age` and `dose_sums`
    const int64_t* unit_at
    const lanes* design  # step x column
    const lanes* present  # step: one, or zero for padding
    const lanes* age
    const lanes* dose_sums
    const lanes* term_sums
    const double* gram  # column x column, over all rows
    const double* dosed_gram  # the same over the dosed rows
    const double* term_offset  # what centring took from each term, and so added to the intercept
    double rows, dosed_rows


cdef struct Level:
    # A unit's values: its `linear` coefficients, its response times (together, `varying`), and its
    # `latent` moderators, those with a latent instrument. Its traits: its moderators, the constant
    # first, and then its latent instruments as -1/2 or 1/2. Both are zero in an empty lane.
    Py_ssize_t changepoints, times, linear, varying, latent, size, moderators, traits, n_free
    const int64_t* free  # the entries of `population` that are not zero by design
    const double* prior  # precisions, like `population`
    const lanes* fixed_times  # NULL unless the delays are given
    double* population  # state: trait x value
    double* latent_share  # state
    lanes* unit_traits  # state: bundle x trait
    lanes* unit_values  # state: bundle x value
    lanes* deviation  # bundle x value
    double* precision
    Covariance cov


cdef struct Errors:
    # outcome error = control * dose error + noise, of precision `weight`
    # dose error = feedback * outcome error + noise, of sd `dose_sd`
    double control, weight, feedback, dose_sd
    bint endogenous
    Covariance cov  # of the outcome's error and, with a first stage, the dose's


cdef struct Chain:
    Data data
    Level level
    Errors errors
    Blocks blocks
    Stream* stream
    const int64_t* sweeps
    int64_t settled  # the sweep from which the response times' regression may leap
    int first_stage_steps
    double* common  # state
    double* first_stage  # state
    const double* common_prior
    const double* first_stage_prior

    lanes* net_outcome  # step: less the common terms
    lanes* outcome_error  # step
    lanes* dose_error  # step
    lanes* latent_sums  # bundle x random: term * latent dose, over the undosed rows
    double* latent_gram  # column * latent dose likewise, over all units
    double* dosed_products  # instrument, dose and outcome error, each * outcome error
    double outcome_squares
    lanes* residual_sums
    lanes* cell_upper
    lanes* cell_likelihood
    int64_t* cell_count
    lanes* cross  # bundle x linear x (linear + later columns): weighted cross-products
    lanes* factor  # bundle x linear x linear: of the linear coefficients' posterior precision

    Py_ssize_t focus  # the changepoint or value that a pass is about
    const double* point  # and the parameters that it is to use
    double* work
    Failure failure


cdef inline double* sum_over_units(Chain* chain, BundleStep step, Py_ssize_t n) noexcept nogil:
    """For a step that cannot fail. The sums last until the next pass."""
    run_pass(&chain.blocks, step, chain, n)
    return chain.blocks.totals


cdef inline Spell spell_of(const Chain* chain, Py_ssize_t bundle) noexcept nogil:
    cdef const Data* data = &chain.data
    cdef Py_ssize_t first = data.first_sum[bundle]
    return Spell(
        data.first_sum[bundle + 1] - first - 1, data.random, chain.level.changepoints,
        data.columns, data.dose, data.age + first, data.dose_sums + first * data.columns,
        data.term_sums + bundle * data.random * data.columns,
        chain.residual_sums + first + bundle * data.random,
    )


cdef inline lanes* values_of(const Level* level, Py_ssize_t bundle) noexcept nogil:
    return level.unit_values + bundle * level.size


cdef inline lanes* traits_of(const Level* level, Py_ssize_t bundle) noexcept nogil:
    return level.unit_traits + bundle * level.traits


cdef inline const lanes* times_of(const Level* level, Py_ssize_t bundle) noexcept nogil:
    return level.fixed_times if level.fixed_times else values_of(level, bundle) + level.linear


cdef inline void find_means(const Level* level, Py_ssize_t bundle, lanes* out) noexcept nogil:
    cdef const lanes* traits = traits_of(level, bundle)
    cdef Py_ssize_t j, m
    clear_lanes(out, level.size)
    for m in range(level.traits):
        for j in range(level.size):
            out[j] = out[j] + traits[m] * level.population[m * level.size + j]


cdef inline lanes* find_deviation(Level* level, Py_ssize_t bundle, lanes* mean) noexcept nogil:
    """Brings a bundle's `deviation` up to date, and returns it. Writes its `mean` too."""
    cdef lanes* deviation = level.deviation + bundle * level.size
    cdef Py_ssize_t j
    find_means(level, bundle, mean)
    for j in range(level.size):
        deviation[j] = values_of(level, bundle)[j] - mean[j]
    return deviation


cdef void read_errors(Errors* errors) noexcept nogil:
    """Brings the two regressions up to date with the covariance."""
    cdef const double* cov = errors.cov.value
    errors.control, errors.weight = 0, 1 / cov[0]
    if errors.cov.size == 2:
        errors.control, errors.feedback = cov[1] / cov[3], cov[1] / cov[0]
        errors.weight = 1 / (cov[0] - errors.control * cov[1])
        errors.dose_sd = sqrt(cov[3] - errors.feedback * cov[1])

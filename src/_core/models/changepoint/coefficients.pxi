# All that the outcome is linear in, given the response times and the latent doses:
#
#   outcome = unit's terms + common terms + control * (latent dose - instruments' first stage)
#
# With the units' deviations integrated out, that leaves one quadratic form. Its variables are the
# population's part of the linear coefficients, the common coefficients, and then the weights of
# the instruments (-control * first stage) and of the latent dose (control).

cdef enum:
    CONTROL_ROUNDS = 2


cdef inline Py_ssize_t later_columns(const Chain* chain) noexcept nogil:
    return chain.data.columns - chain.data.random


cdef inline Py_ssize_t form_size(const Chain* chain) noexcept nogil:
    """The variables, and the outcome."""
    return chain.level.moderators * chain.level.linear + later_columns(chain)


cdef bint draw_coefficients(Chain* chain) noexcept nogil:
    cdef const Data* data = &chain.data
    cdef Level* level = &chain.level
    cdef Py_ssize_t n = form_size(chain), sides = data.instruments + 2, main = n - sides, i, j
    cdef Py_ssize_t shared = level.moderators * level.linear
    cdef double* coef = chain.work  # all the variables, and -1 for the outcome
    cdef double* root = coef + n
    cdef double* cross = root + main * main
    cdef double* reduced = cross + main * sides
    if not run_checked_pass(&chain.blocks, integrate_units, chain, n * n, &chain.failure, "integrating out the unit's coefficients"):
        return False
    cdef double* form = chain.blocks.totals
    complete_form(chain, form)

    # Integrate out the main variables too, which leaves a form in the first stage and control.
    for i in range(main):
        copy(root + i * main, form + i * n, i + 1)
        copy(cross + i * sides, form + i * n + main, sides)
    if not cholesky(root, main):
        return fail(&chain.failure, "drawing the common coefficients")
    solve_lower_columns(root, cross, main, sides)
    for i in range(sides):
        copy(reduced + i * sides, form + (main + i) * n + main, sides)
        for j in range(main):
            add_scaled(reduced + i * sides, -cross[j * sides + i], cross + j * sides, sides)
    if data.instruments and not draw_control(chain, reduced, reduced + sides * sides):
        return fail(&chain.failure, "drawing the first stage")

    for i in range(data.instruments):
        coef[main + i] = -chain.errors.control * chain.first_stage[i]
    coef[n - 2], coef[n - 1] = chain.errors.control, -1
    fill_normal(chain.stream, coef, main)
    for i in range(main):
        coef[i] -= dot(cross + i * sides, coef + main, sides)
    solve_lower_transposed(root, coef, main)
    for i in range(level.moderators):
        copy(level.population + i * level.size, coef + i * level.linear, level.linear)
    copy(chain.common, coef + shared, main - shared)
    chain.point = coef + shared
    sum_over_units(chain, draw_unit_coefficients, 0)
    return True


cdef int integrate_units(
    void* context, Py_ssize_t bundle, Stream* _stream, lanes* form, lanes* work
) noexcept nogil:
    """Adds to the form's rows for the population, and to the lower triangle of its other rows."""
    cdef Chain* chain = <Chain*>context
    cdef Level* level = &chain.level
    cdef Py_ssize_t linear = level.linear, later = later_columns(chain), n = form_size(chain)
    cdef Py_ssize_t columns = linear + later, width = linear + columns, shared = n - later
    cdef Py_ssize_t i, j, m, other
    cdef const lanes* traits = traits_of(level, bundle)
    cdef lanes* cross = chain.cross + bundle * linear * columns
    cdef lanes* factor = chain.factor + bundle * linear * linear
    cdef lanes* whitened = work + linear
    cdef lanes* left = work + linear * width
    cdef lanes* row
    find_deviation(level, bundle, work)
    find_cross_products(chain, bundle, cross, <int32_t*>work)
    for i in range(linear):
        for j in range(linear):
            work[i * width + j] = cross[i * columns + j] + level.precision[i * level.size + j]
        for j in range(columns):
            whitened[i * width + j] = cross[i * columns + j]
            left[i * columns + j] = cross[i * columns + j]
        work[(i + 1) * width - 1] = work[(i + 1) * width - 1] + prior_pull(level, bundle, i)
    cdef int failed = cholesky_and_solve(work, linear, width)
    for i in range(linear):
        for j in range(i, linear):
            factor[i * linear + j] = work[i * width + j]

    product(
        SUBTRACT, left, columns, transposed(whitened, width), whitened, width, linear, columns,
        linear,
    )
    product_band(
        SUBTRACT, form + shared * (n + 1), n, transposed(whitened + linear, width),
        whitened + linear, width, later, later, linear, 0,
    )
    for m in range(level.moderators):
        for i in range(linear):
            row = form + (m * linear + i) * n
            for other in range(m + 1):
                add_scaled_lanes(
                    row + other * linear, traits[m] * traits[other], left + i * columns, linear
                )
            add_scaled_lanes(row + shared, traits[m], left + i * columns + linear, later)
    return failed


cdef inline lanes prior_pull(const Level* level, Py_ssize_t bundle, Py_ssize_t i) noexcept nogil:
    """The shift that a unit's other deviations give that of its linear coefficient i."""
    return -weighted_sum(
        level.deviation + bundle * level.size + level.linear,
        level.precision + i * level.size + level.linear, level.size - level.linear,
    )


cdef void find_cross_products(
    const Chain* chain, Py_ssize_t bundle, lanes* out, int32_t* starts
) noexcept nogil:
    """The unit's linear terms, times themselves and the later columns, times the errors' weight."""
    cdef const Data* data = &chain.data
    cdef Spell spell = spell_of(chain, bundle)
    cdef Py_ssize_t linear = chain.level.linear, columns = linear + later_columns(chain), i, j
    cdef lanes* later = out + linear - data.random  # by the design's own column numbers
    find_starts(&spell, times_of(&chain.level, bundle), starts)
    find_gram(&spell, starts, out, columns)
    for i in range(linear):
        for j in range(i):
            out[i * columns + j] = out[j * columns + i]
    for j in range(data.random, data.columns):
        for i in range(data.random):
            later[i * columns + j] = spell.term_sums[i * data.columns + j]
        split_by_stage(
            &spell, starts, spell.dose_sums + j, data.columns, later + data.random * columns + j,
            columns,
        )
    for i in range(data.random):
        j = i * columns + data.dose
        later[j] = later[j] + chain.latent_sums[bundle * data.random + i]
    for i in range(linear * columns):
        out[i] = out[i] * chain.errors.weight


cdef inline double design_product(const Chain* chain, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    """Two columns' cross-product over all rows, with the latent dose in the dose's place."""
    cdef double value = chain.data.gram[i * chain.data.columns + j]
    if i == chain.data.dose:
        return value + chain.latent_gram[j]
    return value + chain.latent_gram[i] if j == chain.data.dose else value


cdef void complete_form(const Chain* chain, double* form) noexcept nogil:
    """Adds the later columns' own cross-products and the priors, and fills both triangles."""
    cdef const Data* data = &chain.data
    cdef const Level* level = &chain.level
    cdef Py_ssize_t n = form_size(chain), shared = n - later_columns(chain), i, j
    cdef Py_ssize_t offset = data.random - shared
    for i in range(shared):
        form[i * n + i] += level.prior[i // level.linear * level.size + i % level.linear]
    for i in range(shared, n):
        for j in range(shared):
            form[i * n + j] = form[j * n + i]
        for j in range(shared, i + 1):
            form[i * n + j] += chain.errors.weight * design_product(chain, i + offset, j + offset)
        if i + offset < data.terms:
            form[i * n + i] += chain.common_prior[i - shared]
    mirror_lower(form, n)


cdef bint draw_control(Chain* chain, const double* form, double* work) noexcept nogil:
    """The first stage and the control, each given the other. form: instruments, dose, outcome."""
    cdef const Data* data = &chain.data
    cdef Errors* errors = &chain.errors
    cdef Py_ssize_t n = data.instruments, width = n + 2, i, j
    cdef const double* by_dose = form + n * width
    cdef const double* by_outcome = by_dose + width
    cdef double* shift = work + n * n
    cdef double* cov = errors.cov.value
    cdef double control = errors.control, precision, pull
    cdef int _round
    for _round in range(CONTROL_ROUNDS if errors.endogenous else 1):
        for i in range(n):
            for j in range(i + 1):
                work[i * n + j] = control * control * form[i * width + j]
                work[i * n + j] += design_product(chain, data.terms + i, data.terms + j) / cov[3]
            work[i * n + i] += chain.first_stage_prior[i]
            shift[i] = design_product(chain, data.terms + i, data.dose) / cov[3]
            shift[i] += control * (control * by_dose[i] - by_outcome[i])
        if not draw_gaussian(chain.stream, work, shift, chain.first_stage, n):
            return False
        if errors.endogenous:
            precision = by_dose[n] + errors.cov.scale[1] * errors.weight
            for i in range(n):
                precision += chain.first_stage[i] * (
                    dot(form + i * width, chain.first_stage, n) - 2 * by_dose[i]
                )
            pull = by_outcome[n] - dot(by_outcome, chain.first_stage, n)
            control = pull / precision + normal(chain.stream) / sqrt(precision)
    errors.control = control
    cov[1] = cov[2] = control * cov[3]
    cov[0] = 1 / errors.weight + control * cov[1]
    return isfinite(control)


cdef int draw_unit_coefficients(
    void* context, Py_ssize_t bundle, Stream* stream, lanes* _sums, lanes* mean
) noexcept nogil:
    """Draws their deviations. Leaves the likelihood's shift, at no deviation, last in `cross`."""
    cdef Chain* chain = <Chain*>context
    cdef Level* level = &chain.level
    cdef Py_ssize_t linear = level.linear, later = later_columns(chain), i
    cdef const lanes* factor = chain.factor + bundle * linear * linear
    cdef lanes* deviation = level.deviation + bundle * level.size
    cdef lanes* noise = mean + level.size
    cdef lanes* row
    find_means(level, bundle, mean)
    for i in range(linear):
        row = chain.cross + (bundle * linear + i) * (linear + later)
        row[linear + later - 1] = -(
            dot_lanes(row, mean, linear) + weighted_sum(row + linear, chain.point, later)
        )
        deviation[i] = row[linear + later - 1] + prior_pull(level, bundle, i)
    draw_from_cholesky(stream, factor, deviation, traits_of(level, bundle)[0], noise, linear)
    return 0

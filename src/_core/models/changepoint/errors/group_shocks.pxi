# Part of step 8: persistent shocks that the units of a group share, one for each group and period.
#
#   shock = autocorrelation * the last period's shock + the group's sd * N(0, 1)
#   group's sd^2 ~ inverse gamma(SHOCK_DF / 2, SHOCK_DF * typical sd^2 / 2)
#
# The typical sd is half-normal beforehand, and the autocorrelation uniform on (-1, 1).
#
# A treatment that arrives by group looks like a run of shocks, so drawing the effects and the
# shocks in turn would barely move. The shocks are therefore integrated out of step 8's quadratic
# form, after the units' deviations. Once the shared coefficients are drawn, the parameters above
# are updated by slice sampling with both still integrated out, and only then are the shocks drawn.
#
# Passes here run over groups, one unit at a time, since a bundle may hold units of several groups.

cdef enum:
    SHOCK_DF = 4


cdef struct GroupTrial:
    # One group's likelihood, as a function of its own sd.
    const Chain* chain
    Py_ssize_t group
    double* work


cdef inline double* system_of(const Chain* chain, Py_ssize_t group) noexcept nogil:
    """A group's likelihood: the shocks' precision (period x period, a lower triangle), their
    products with the form's variables (period x variable), and then their linear term."""
    cdef Py_ssize_t periods = chain.groups.periods
    return chain.groups.systems + group * periods * (periods + form_size(chain) + 1)


cdef inline Py_ssize_t group_work(const Chain* chain) noexcept nogil:
    """In doubles."""
    cdef Py_ssize_t width = chain.groups.periods + form_size(chain) + 1
    return width * (width + chain.level.linear + 1) + LANES * chain.level.changepoints


cdef inline void add_cross_products(
    double* out, int out_stride, double weight, double* a, int rows, double* b, int columns,
    int stride, int inner,
) noexcept nogil:
    """out (rows x columns) += weight * a'b. Both have `inner` rows, `stride` apart."""
    cdef double one = 1
    dgemm(
        "N", "T", &columns, &rows, &inner, &weight, b, &stride, a, &stride, &one, out, &out_stride
    )


cdef bint integrate_shocks(Chain* chain, double* form) noexcept nogil:
    cdef Groups* groups = &chain.groups
    cdef Py_ssize_t n = form_size(chain)
    if not groups.count:
        return True
    tabulate_shock_prior(groups, groups.process[SHOCK_AUTOCORRELATION])
    if run_pass(&groups.blocks, integrate_group, chain, n * n) >= 0:
        return fail(&chain.failure, "integrating out the groups' shocks")
    mirror_lower(groups.blocks.totals, n)
    add_scaled(form, -1, groups.blocks.totals, n * n)
    return True


cdef int integrate_group(
    void* context, Py_ssize_t group, Stream* _stream, lanes* sums, lanes* scratch
) noexcept nogil:
    """Builds the group's system, and adds to `sums` what its shocks take from the form."""
    cdef Chain* chain = <Chain*>context
    cdef const Groups* groups = &chain.groups
    cdef Py_ssize_t periods = groups.periods, n = form_size(chain), member, i, j
    cdef double* system = system_of(chain, group)
    cdef double* chol = <double*>scratch
    cdef double* solved = chol + periods * periods
    cdef double* taken = solved + periods * n
    clear(system, periods * (periods + n))
    for member in range(groups.first_member[group], groups.first_member[group + 1]):
        add_member(chain, groups.member_place[member], system, <double*>scratch)
    if not factor_group(chain, group, groups.sd[group], chol):
        return 1
    copy(solved, system + periods * periods, periods * n)
    solve_lower_columns(chol, solved, periods, n)
    clear(taken, n * n)
    add_cross_products(taken, n, 1, solved, n, solved, n, n, periods)
    for i in range(n):
        for j in range(i + 1):
            (<double*>(sums + i * n + j))[0] += taken[i * n + j]
    return 0


cdef void add_member(
    const Chain* chain, Py_ssize_t place, double* system, double* work
) noexcept nogil:
    """Adds one unit to its group's system, with the unit's linear deviations integrated out."""
    cdef const SecondLevel* level = &chain.level
    cdef Py_ssize_t bundle = place // LANES, periods = chain.groups.periods, n = form_size(chain)
    cdef Py_ssize_t linear = level.linear, others = other_columns(chain), columns = linear + others
    cdef Py_ssize_t width = periods + columns, i, j, p, m
    cdef int lane = place % LANES
    cdef const lanes* cross = chain.cross + bundle * linear * columns
    cdef const lanes* chol = chain.unit_cholesky + bundle * linear * linear
    cdef double* products = work  # period x (linear + others): of the shocks and those columns
    cdef double* solved = products + periods * columns  # linear x (period + linear + others)
    cdef double* row
    cdef double pivot
    find_shock_products(chain, bundle, lane, system, products, <int32_t*>solved)
    for i in range(linear):
        row = solved + i * width
        for p in range(periods):
            row[p] = products[p * columns + i]
        for j in range(columns):
            row[periods + j] = lane_of(cross[i * columns + j], lane)
        row[width - 1] += lane_of(prior_linear_term(level, bundle, i), lane)
        for j in range(i):
            add_scaled(row, -lane_of(chol[j * linear + i], lane), solved + j * width, width)
        pivot = lane_of(chol[i * linear + i], lane)  # which is stored inverted
        for j in range(width):
            row[j] *= pivot
    add_cross_products(system, periods, -1, solved, periods, solved, periods, width, linear)
    add_cross_products(
        products, columns, -1, solved, periods, solved + periods, columns, width, linear
    )
    for p in range(periods):
        row = system + periods * periods + p * n
        for m in range(level.moderators):
            add_scaled(
                row + m * linear, lane_of(traits_of(level, bundle)[m], lane),
                products + p * columns, linear,
            )
        add_scaled(row + n - others, 1, products + p * columns + linear, others)


cdef void find_shock_products(
    const Chain* chain, Py_ssize_t bundle, int lane, double* precision, double* products,
    int32_t* starts,
) noexcept nogil:
    """Adds one unit's rows to the shocks' `precision`, and writes the shocks' `products` with its
    linear terms and the other columns. `starts` is scratch."""
    cdef const Data* data = &chain.data
    cdef const Whitening* whitening = &chain.whitening
    cdef DoseHistory history = history_of(chain, bundle)
    cdef Py_ssize_t periods = chain.groups.periods, stages = history.changepoints + 1
    cdef Py_ssize_t columns = data.columns + stages, step, before, now, then, j
    cdef const lanes* weighted
    cdef double noise = chain.errors.precision, scale, lag_scale, dose, lagged_dose
    find_starts(&history, times_of(&chain.level, bundle), starts)
    clear(products, periods * columns)
    for step in range(data.first_step[2 * bundle], data.first_step[2 * bundle + 2]):
        if not lane_of(data.present[step], lane):
            continue
        before = whitening.previous[step * LANES + lane]
        now = chain.groups.shock_at[step * LANES + lane] % <int32_t>periods
        then = chain.groups.shock_at[before * LANES + lane] % <int32_t>periods
        weighted = chain.groups.weighted_design + step * (data.columns + 1)
        for j in range(data.random):
            products[now * columns + j] = noise * lane_of(weighted[j], lane)
        for j in range(data.random, data.columns):
            products[now * columns + stages + j] = noise * lane_of(weighted[j], lane)
        # The whitened row has two shocks in it, and up to two doses.
        scale = lane_of(whitening.scale[step], lane)
        lag_scale = lane_of(whitening.lag_scale[step], lane)
        precision[now * periods + now] += noise * scale * scale
        precision[then * periods + then] += noise * lag_scale * lag_scale
        precision[now * periods + then] -= noise * scale * lag_scale
        dose = noise * scale * lane_of(data.design[step * data.columns + data.dose], lane)
        j = data.random + stage_at(chain, bundle, starts + lane, step)
        products[now * columns + j] += scale * dose
        products[then * columns + j] -= lag_scale * dose
        lagged_dose = noise * lag_scale * lane_of(
            data.design[before * data.columns + data.dose], lane
        )
        j = data.random + stage_at(chain, bundle, starts + lane, before)
        products[now * columns + j] -= scale * lagged_dose
        products[then * columns + j] += lag_scale * lagged_dose


cdef inline Py_ssize_t stage_at(
    const Chain* chain, Py_ssize_t bundle, const int32_t* starts, Py_ssize_t step
) noexcept nogil:
    """`starts` points at one lane. An undosed row gets stage zero."""
    cdef Py_ssize_t stage = 0, k
    for k in range(chain.level.changepoints):
        stage += starts[k * LANES] <= step - chain.data.first_step[2 * bundle + 1]
    return stage


cdef void tabulate_shock_prior(Groups* groups, double autocorrelation) noexcept nogil:
    """The precision of a group's shocks at an sd of one. It is tridiagonal."""
    cdef double innovation = (1 - autocorrelation) * (1 + autocorrelation), carry, precision
    cdef Py_ssize_t p
    groups.prior_diagonal[0], groups.prior_log_determinant = innovation, log(innovation)
    for p in range(1, groups.periods):
        carry = pow(autocorrelation, groups.period_gaps[p - 1])
        precision = innovation / ((1 - carry) * (1 + carry))
        groups.prior_diagonal[p] = precision
        groups.prior_diagonal[p - 1] += precision * carry * carry
        groups.prior_lagged[p] = -precision * carry
        groups.prior_log_determinant += log(precision)


cdef bint factor_group(
    const Chain* chain, Py_ssize_t group, double sd, double* chol
) noexcept nogil:
    """The Cholesky factor of the shocks' posterior precision."""
    cdef const Groups* groups = &chain.groups
    cdef Py_ssize_t periods = groups.periods, p
    copy(chol, system_of(chain, group), periods * periods)
    for p in range(periods):
        chol[p * periods + p] += groups.prior_diagonal[p] / (sd * sd)
        if p:
            chol[p * periods + p - 1] += groups.prior_lagged[p] / (sd * sd)
    return cholesky(chol, periods)


cdef double group_likelihood(
    const Chain* chain, Py_ssize_t group, double sd, double* chol
) noexcept nogil:
    """Its log, with the shocks integrated out. Leaves their whitened linear term after `chol`."""
    cdef Py_ssize_t periods = chain.groups.periods, p
    cdef double* solved = chol + periods * periods
    cdef double value = chain.groups.prior_log_determinant / 2
    if not factor_group(chain, group, sd, chol):
        return -INFINITY
    copy(solved, system_of(chain, group) + periods * (periods + form_size(chain)), periods)
    solve_lower(chol, solved, periods)
    for p in range(periods):
        value += solved[p] * solved[p] / 2 - log(chol[p * periods + p] * sd)
    return value


cdef bint draw_shocks(Chain* chain, const double* coef) noexcept nogil:
    """`coef` has the form's variables. One of three updates, at random, precedes the shocks."""
    cdef Groups* groups = &chain.groups
    cdef double* process = groups.process
    cdef Py_ssize_t periods = groups.periods, n = form_size(chain), group, p
    cdef double width = 3 / sqrt(groups.count), factor, rate
    cdef double* products
    if not groups.count:
        return True
    for group in range(groups.count):
        products = system_of(chain, group) + periods * periods
        for p in range(periods):
            products[periods * n + p] = -dot(products + p * n, coef, n)

    cdef int update = <int>(3 * uniform(chain.stream))
    groups.trial_factor = 1
    if update == 0:
        process[SHOCK_AUTOCORRELATION] = tanh(slice_scalar(
            chain.stream, shock_autocorrelation_density, chain,
            atanh(process[SHOCK_AUTOCORRELATION]), width,
        ))
        tabulate_shock_prior(groups, process[SHOCK_AUTOCORRELATION])
    elif update == 1:
        factor = exp(slice_scalar(chain.stream, shock_scale_density, chain, 0, width))
        process[TYPICAL_SD] *= factor
        for group in range(groups.count):
            groups.sd[group] *= factor
    else:
        run_pass(&groups.blocks, draw_group_sd, chain, 0)

    rate = 1 / (2 * groups.prior_sd * groups.prior_sd)
    for group in range(groups.count):
        rate += SHOCK_DF / (2 * groups.sd[group] * groups.sd[group])
    process[TYPICAL_SD] = sqrt(gamma(chain.stream, (groups.count * SHOCK_DF + 1) / 2.0) / rate)
    if run_pass(&groups.blocks, draw_group_shocks, chain, 0) >= 0:
        return fail(&chain.failure, "drawing the groups' shocks")
    return True


cdef double shock_autocorrelation_density(void* context, const double* point) noexcept nogil:
    """The log posterior of atanh(autocorrelation)."""
    cdef Chain* chain = <Chain*>context
    if not fabs(point[0]) < MOST_ATANH:
        return -INFINITY
    tabulate_shock_prior(&chain.groups, tanh(point[0]))
    run_pass(&chain.groups.blocks, add_group_likelihood, chain, 1)
    return chain.groups.blocks.totals[0] + log1p(-tanh(point[0]) ** 2)


cdef double shock_scale_density(void* context, const double* point) noexcept nogil:
    """The log posterior of the log of a factor on the typical sd and on every group's."""
    cdef Groups* groups = &(<Chain*>context).groups
    groups.trial_factor = exp(point[0])
    run_pass(&groups.blocks, add_group_likelihood, context, 1)
    return groups.blocks.totals[0] + point[0] - (
        groups.trial_factor * groups.process[TYPICAL_SD] / groups.prior_sd
    ) ** 2 / 2


cdef int add_group_likelihood(
    void* context, Py_ssize_t group, Stream* _stream, lanes* sums, lanes* work
) noexcept nogil:
    cdef Chain* chain = <Chain*>context
    (<double*>sums)[0] += group_likelihood(
        chain, group, chain.groups.sd[group] * chain.groups.trial_factor, <double*>work
    )
    return 0


cdef int draw_group_sd(
    void* context, Py_ssize_t group, Stream* stream, lanes* _sums, lanes* work
) noexcept nogil:
    cdef GroupTrial trial = GroupTrial(<Chain*>context, group, <double*>work)
    cdef double* sd = trial.chain.groups.sd + group
    sd[0] = exp(slice_scalar(stream, group_sd_density, &trial, log(sd[0]), 1))
    return 0


cdef double group_sd_density(void* context, const double* point) noexcept nogil:
    """The log posterior of the log of one group's sd."""
    cdef const GroupTrial* trial = <GroupTrial*>context
    cdef double sd = exp(point[0]), ratio = trial.chain.groups.process[TYPICAL_SD] / sd
    return group_likelihood(trial.chain, trial.group, sd, trial.work) - SHOCK_DF * (
        point[0] + ratio * ratio / 2
    )


cdef int draw_group_shocks(
    void* context, Py_ssize_t group, Stream* stream, lanes* _sums, lanes* work
) noexcept nogil:
    cdef Chain* chain = <Chain*>context
    cdef Py_ssize_t periods = chain.groups.periods
    cdef double* chol = <double*>work
    cdef double* shocks = chain.groups.shocks + group * periods
    if not isfinite(group_likelihood(chain, group, chain.groups.sd[group], chol)):
        return 1
    fill_normal(stream, shocks, periods)
    add_scaled(shocks, 1, chol + periods * periods, periods)
    solve_lower_transposed(chol, shocks, periods)
    return 0


cdef void subtract_shocks(Chain* chain, Py_ssize_t bundle, lanes* work) noexcept nogil:
    """Takes the new shocks from the outcome, in the last column of a bundle's `cross`."""
    cdef Py_ssize_t linear = chain.level.linear, columns = linear + other_columns(chain), step, i
    cdef DoseHistory history = history_of(chain, bundle)
    cdef int32_t* starts = <int32_t*>(work + linear)
    cdef lanes* outcome = chain.cross + bundle * linear * columns + columns - 1
    # The errors' arrays are free to reuse, since the next sweep starts by remaking them.
    for step in range(chain.data.first_step[2 * bundle], chain.data.first_step[2 * bundle + 2]):
        chain.whitening.raw_error[step] = shock_of(chain, step)
    whiten(chain, bundle, chain.whitening.raw_error, chain.outcome_error)
    whiten_transposed(chain, bundle, chain.outcome_error, chain.whitening.raw_error)
    sum_against_terms(chain, bundle, chain.whitening.raw_error)
    find_starts(&history, times_of(&chain.level, bundle), starts)
    find_residual_products(&history, starts, work, 1)
    for i in range(linear):
        outcome[i * columns] = outcome[i * columns] - work[i] * chain.errors.precision

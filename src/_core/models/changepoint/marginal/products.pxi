# The rows' cross-products. They leave out the unit's weight, and so serve every node.
#
# `products` has a column for each regressor (the stages' and then the random terms), and a last for
# the target. Its rows are their products with: each regressor times the rows' `curvature`, as a
# lower triangle; the target times that; the rows' `gradient`; and their `by_level`.
#
# Only the stages' columns depend on the cell. Whitening puts a dose in its own row and in the next,
# so they are differences of running `sums` over the doses, apart from one `lag_product` where two
# stages meet. A row of `sums` follows a column of `products` from the random terms on, and ends
# with the doses' own squares.

cdef enum:
    EXTRA_ROWS = 3

cdef enum Censoring:
    OMITTED, EXACT, EXPANDED  # it is exact if it depends on none of the unit's values


cdef void sum_rows(Unit* unit, bint dosed_outcomes, Censoring censoring) noexcept nogil:
    """Fills all that the cells share. The dosed rows' outcomes may be left out."""
    cdef Py_ssize_t width = unit.linear + 1, n = unit.random, r, j
    cdef double* products = unit.products + unit.stages * (width + 1)
    cdef const double* terms
    cdef Row* row
    unit.level_precision = unit.level_gradient = unit.constant = 0
    clear(unit.products, (unit.linear + EXTRA_ROWS) * width)
    for r in range(unit.rows):
        row, terms = unit.row + r, unit.terms + r * n
        if unit.dose[r] > 0:
            set_dosed_row(unit, r, unit.noise.dosed_precision * dosed_outcomes)
        else:
            set_undosed_row(unit, r, censoring)
        for j in range(n):
            add_scaled(products + j * width, row.curvature * terms[j], terms, j + 1)
            products[n * width + j] += row.curvature * row.target * terms[j]
            products[(n + 1) * width + j] += row.gradient * terms[j]
            products[(n + 2) * width + j] += row.by_level * terms[j]
        products[n * width + n] += row.curvature * row.target * row.target
        products[(n + 1) * width + n] += row.gradient * row.target
        products[(n + 2) * width + n] += row.by_level * row.target
    sum_doses(unit)


cdef inline void set_dosed_row(Unit* unit, Py_ssize_t r, double precision) noexcept nogil:
    """The density of the dose, times that of the outcome given the dose."""
    cdef const Noise* noise = &unit.noise
    cdef Row* row = unit.row + r
    cdef double error = unit.dose[r] - unit.index[r]  # with the dose level still in it
    cdef double mean = row.skew + noise.control * error
    row.curvature, row.gradient = precision, precision * mean
    row.by_level = -precision * noise.control
    unit.level_precision += precision * noise.control * noise.control + noise.dose_precision
    unit.level_gradient += row.gradient * noise.control + noise.dose_precision * error
    unit.constant -= (row.gradient * mean + noise.dose_precision * error * error) / 2


cdef inline void set_undosed_row(Unit* unit, Py_ssize_t r, Censoring censoring) noexcept nogil:
    """The density of the outcome, times the probability of censoring given the outcome."""
    cdef const Noise* noise = &unit.noise
    cdef Row* row = unit.row + r
    cdef double distance, gradient
    row.curvature, row.gradient = noise.undosed_precision, noise.undosed_precision * row.skew
    row.by_level = 0
    unit.constant -= row.gradient * row.skew / 2
    if censoring == EXACT:
        unit.constant += log_normal_cdf(probit_at(unit, r, 0, 0))
    elif censoring == EXPANDED:
        distance = probit_at(unit, r, 0, 0) - row.probit
        gradient = row.bend * distance - row.hazard
        row.curvature += row.bend * noise.slope * noise.slope
        row.gradient += gradient * noise.slope
        row.by_level = -row.bend * noise.slope * noise.steepness
        unit.level_precision += row.bend * noise.steepness * noise.steepness
        unit.level_gradient += gradient * noise.steepness
        unit.constant += expanded_log_cdf(row, distance)


cdef inline double probit_at(
    const Unit* unit, Py_ssize_t r, double innovation, double level
) noexcept nogil:
    """Phi of this is the probability that the row is censored."""
    return -(
        unit.noise.steepness * (unit.index[r] + level)
        + unit.noise.slope * (innovation - unit.row[r].skew)
    )


cdef inline double expanded_log_cdf(const Row* row, double distance) noexcept nogil:
    return row.log_cdf + distance * (row.hazard - row.bend * distance / 2)


cdef void sum_doses(Unit* unit) noexcept nogil:
    """Fills `sums` and each `lag_product`."""
    cdef Py_ssize_t width = unit.random + EXTRA_ROWS + 1, r
    cdef double* sums
    cdef Row* row
    clear(unit.sums, width)
    for r in range(unit.rows):
        row, sums = unit.row + r, unit.sums + (r + 1) * width
        copy(sums, sums - width, width)
        if unit.dose[r] > 0:
            add_dose(unit, sums, r, row.scale * unit.dose[r])
            if r + 1 < unit.rows:
                add_dose(unit, sums, r + 1, -row[1].lag_scale * unit.dose[r])
            row.lag_product = (
                -row.curvature * row.scale * unit.dose[r] * row.lag_scale * unit.dose[max(r - 1, 0)]
            )
            sums[width - 1] += 2 * row.lag_product


cdef inline void add_dose(const Unit* unit, double* sums, Py_ssize_t r, double dose) noexcept nogil:
    """Adds the products of a whitened dose with row r."""
    cdef const Row* row = unit.row + r
    cdef Py_ssize_t n = unit.random
    add_scaled(sums, row.curvature * dose, unit.terms + r * n, n)
    sums[n] += row.curvature * dose * row.target
    sums[n + 1] += row.gradient * dose
    sums[n + 2] += row.by_level * dose
    sums[n + 3] += row.curvature * dose * dose


cdef void enter_cell(Unit* unit, Py_ssize_t cell) noexcept nogil:
    """Fills `edge`, and the stages' columns of `products`."""
    cdef Py_ssize_t width = unit.linear + 1, n = unit.random + EXTRA_ROWS, age = 0, stage, j
    cdef Py_ssize_t previous = -1  # the latest stage that has rows
    cdef const double* delays = unit.delays + cell * unit.stages
    cdef const double* low
    cdef const double* high
    cdef double* own
    cdef double lag_product
    unit.edge[0] = unit.row_at[0]
    for stage in range(unit.stages):
        if stage == unit.stages - 1:
            age = unit.ages
        else:
            age += <Py_ssize_t>delays[stage] if unit.times else unit.fixed[stage]
        unit.edge[stage + 1] = unit.row_at[min(age, unit.ages)]
        low = unit.sums + unit.edge[stage] * (n + 1)
        high = unit.sums + unit.edge[stage + 1] * (n + 1)
        for j in range(n):
            unit.products[(unit.stages + j) * width + stage] = high[j] - low[j]
        own = unit.products + stage * width
        for j in range(stage + 1):
            own[j] = high[n] - low[n] if j == stage else 0
        if high > low:
            if previous >= 0:
                lag_product = unit.row[unit.edge[stage]].lag_product
                own[previous], own[stage] = lag_product, own[stage] - 2 * lag_product
            previous = stage

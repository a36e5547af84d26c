# The posterior of one response time of a unit, given its others, as a mixture of truncated normals.
#
# With one changepoint, a row of age a is in the later stage exactly when time <= a. In general too,
# the likelihood is a step function of the response time, which jumps only where a changepoint
# crosses a dosed row. A *cell* is an interval on which it is constant.
#
# Within a cell every row's stage is known, so the outcome is a normal linear regression, and the
# unit's linear coefficients integrate out in closed form. They are correlated with the time in the
# prior, so what remains is a normal density in the time, with a mean and sd for each cell. The
# cell's posterior mass is the integral of that density over the cell.

cdef struct ConditionalPrior:
    # The normal prior of (linear coefficients, one response time) given the unit's other values, in
    # canonical form. The variables are measured from `mean`.
    const lanes* mean  # value: the unconditional prior mean
    lanes* linear_term  # linear + 1: the gradient of the log density at `mean`
    lanes* precision  # (linear + 1) x (linear + 2): the upper triangle, and an unused column
    lanes log_density  # at `mean`, up to a constant


cdef struct TimeDensity:
    # In one cell, with the linear coefficients integrated out. At a distance t from the time's
    # prior mean it is factor * exp(exponent + linear_term * t - precision * t^2 / 2).
    lanes exponent, factor, linear_term, precision


cdef double VERY_LARGE = 1e100  # replaces infinity where that would be squared or subtracted


cdef inline Py_ssize_t most_cells(Py_ssize_t rows, Py_ssize_t changepoints) noexcept nogil:
    return changepoints * rows + 1


cdef Py_ssize_t list_cells(
    const DoseHistory* history, const lanes* times, Py_ssize_t k, lanes* upper, int32_t* starts,
    lanes* work,
) noexcept nogil:
    """Lists the cells of response time k, given the other times, and returns their number.

    Cell c is the interval (upper[c - 1], upper[c]], and `starts` (cell x changepoint x lane) has
    its result of `find_starts`. A lane with fewer cells is padded with empty ones at infinity.
    work: changepoints.
    """
    cdef Py_ssize_t n = history.changepoints, count = 0, j
    cdef lanes* offset = work  # each changepoint's age if delay k were zero
    cdef lanes start = splat(0.0), crossing
    cdef int lane, moved
    for j in range(n):
        work[j] = splat(0.0) if j == k else times[j]
    find_starts(history, work, starts)
    for j in range(n):
        start = start + delay_of(work[j])
        offset[j] = start
    while True:
        # Delay k moves changepoint k and all later ones. The cell ends when one crosses a row.
        upper[count] = splat(INFINITY)
        for j in range(k, n):
            crossing = gather(history.age, 1, starts + j * LANES) - offset[j]
            upper[count] = at_most(crossing, upper[count])
        count += 1
        if not mask_bits(less(upper[count - 1], splat(INFINITY))):
            return count
        for j in range(n):
            crossing = gather(history.age, 1, starts + j * LANES) - offset[j]
            moved = mask_bits(less(crossing - upper[count - 1], splat(0.5))) if j >= k else 0
            for lane in range(LANES):
                starts[(n + j) * LANES + lane] = starts[j * LANES + lane] + (moved >> lane & 1)
        starts += n * LANES


cdef inline Py_ssize_t prior_size(Py_ssize_t linear) noexcept nogil:
    """The lanes that a `ConditionalPrior` needs."""
    return (linear + 1) * (linear + 3)


cdef ConditionalPrior condition_prior(
    const double* precision, const lanes* mean, const lanes* deviation, Py_ssize_t size,
    Py_ssize_t linear, Py_ssize_t time_at, lanes* store,
) noexcept nogil:
    """The prior of the linear coefficients and of value `time_at`, given the other values."""
    cdef ConditionalPrior prior = ConditionalPrior(mean, store, store + linear + 1, splat(0.0))
    cdef Py_ssize_t i, j, row
    cdef lanes gradient
    for row in range(size):
        gradient = splat(0.0)
        for j in range(linear, size):
            if j != time_at:
                gradient = gradient - deviation[j] * precision[row * size + j]
        if row >= linear and row != time_at:
            prior.log_density = prior.log_density + gradient * deviation[row] * 0.5
            continue
        i = min(row, linear)
        prior.linear_term[i] = gradient
        for j in range(i, linear + 1):
            prior.precision[i * (linear + 2) + j] = splat(
                precision[row * size + (j if j < linear else time_at)]
            )
    return prior


cdef inline TimeDensity integrate_cell(
    const DoseHistory* history, const int32_t* starts, const ConditionalPrior* prior,
    double error_precision, lanes* a,
) noexcept nogil:
    """Integrates the linear coefficients out of prior * likelihood, for the stages in `starts`.

    a: scratch, (linear + 1) x (linear + 2). It holds the joint precision of (coefficients, time),
    with their linear term as the last column.
    """
    cdef Py_ssize_t linear = history.random + history.changepoints + 1, width = linear + 2, i, j, k
    cdef const lanes* mean = prior.mean
    cdef lanes* linear_term = a + linear + 1
    cdef lanes exponent = splat(0.0), ratio = splat(1.0), gradient, inverse, multiple
    find_gram(history, starts, a, width)
    find_residual_products(history, starts, linear_term, width)
    # Expand the log likelihood about the prior mean, and add the prior.
    for i in range(linear):
        gradient = linear_term[i * width]
        for j in range(linear):
            gradient = gradient - a[min(i, j) * width + max(i, j)] * mean[j]
        exponent = exponent + (linear_term[i * width] + gradient) * mean[i]
        linear_term[i * width] = gradient * error_precision + prior.linear_term[i]
    exponent = exponent * error_precision
    linear_term[linear * width] = prior.linear_term[linear]
    for i in range(linear + 1):
        for j in range(i, linear):
            a[i * width + j] = a[i * width + j] * error_precision + prior.precision[i * width + j]
        a[i * width + linear] = prior.precision[i * width + linear]

    # Gaussian elimination integrates out one coefficient at a time.
    for k in range(linear):
        inverse = splat(1.0) / a[k * width + k]
        # The pivots multiply to the determinant. Against underflow, each is taken relative to the
        # prior's diagonal, which all cells share, and a long product moves to the exponent.
        ratio = ratio * (inverse * prior.precision[k * width + k])
        if k % 8 == 7:
            exponent = exponent + log_lanes(ratio)
            ratio = splat(1.0)
        exponent = exponent + linear_term[k * width] * linear_term[k * width] * inverse
        for i in range(k + 1, linear + 1):
            multiple = a[k * width + i] * inverse
            for j in range(i, width):
                a[i * width + j] = a[i * width + j] - multiple * a[k * width + j]
    return TimeDensity(
        exponent * 0.5 + prior.log_density, sqrt_lanes(ratio), linear_term[linear * width],
        a[linear * width + linear],
    )


cdef int find_cell_masses(
    const DoseHistory* history, const ConditionalPrior* prior, lanes time_mean,
    double error_precision, Py_ssize_t count, const lanes* upper, const int32_t* starts,
    lanes* mass, lanes* centre, lanes* sd, lanes* work,
) noexcept nogil:
    """Each cell's posterior `mass`, up to a factor, and the `centre` and `sd` of its normal.

    work: count + prior_size. Returns the lanes, as bits, that met a bad number.
    """
    cdef lanes* exponent = work
    cdef lanes highest = splat(-INFINITY), total_mass = splat(0.0)
    cdef lanes low, high, near, far, outside, near_tail, far_tail, flip
    cdef TimeDensity cell
    cdef Py_ssize_t c
    for c in range(count):
        cell = integrate_cell(
            history, starts + c * history.changepoints * LANES, prior, error_precision,
            work + count,
        )
        sd[c] = sqrt_lanes(splat(1.0) / cell.precision)
        centre[c] = cell.linear_term * sd[c] * sd[c]
        exponent[c] = cell.exponent + cell.linear_term * centre[c] * 0.5
        centre[c] = centre[c] + time_mean
        mass[c] = cell.factor * sd[c]
    # Multiply by the cell's probability under its normal, as a difference of two upper tails. The
    # standardised cell is reflected if need be, so that `near` is its end nearer to zero. The
    # factor exp(-near^2 / 2) could underflow, so it joins the exponent.
    for c in range(count):
        low = splat(-VERY_LARGE)
        if c:
            low = at_most((upper[c - 1] - centre[c]) / sd[c], splat(VERY_LARGE))
        high = at_most((upper[c] - centre[c]) / sd[c], splat(VERY_LARGE))
        flip = less(low + high, splat(0.0))
        near = choose(flip, -high, low)
        far = choose(flip, -low, high)
        outside = less(splat(0.0), near)
        near_tail = scaled_tail(abs_lanes(near))
        near_tail = choose(outside, near_tail, 1.0 - near_tail * exp_minus(near * near * 0.5))
        near = at_least(near, splat(0.0))
        far_tail = scaled_tail(far) * exp_minus((far - near) * (far + near) * 0.5)
        mass[c] = mass[c] * at_least(near_tail - far_tail, splat(0.0))
        exponent[c] = exponent[c] - near * near * 0.5
        highest = at_least(exponent[c], highest)
    for c in range(count):
        mass[c] = mass[c] * exp_minus(highest - exponent[c])
        total_mass = total_mass + mass[c]
    return ALL_LANES ^ mask_bits(
        both(less(splat(0.0), total_mass), less(total_mass, splat(INFINITY)))
    )


cdef inline lanes exp_minus(lanes x) noexcept nogil:
    """exp(-x) for x >= 0. It is zero past 300, so that no product of two results is subnormal."""
    return choose(less(splat(300.0), x), splat(0.0), exp_lanes(-at_most(x, splat(300.0))))

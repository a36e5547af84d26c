# Each market's adjustment, error covariance and seasonal terms, given its effects.
#
# The first two are proposed from the transitions alone, and accepted by stationarity and the first
# week (the paper's equations 19 and 20).

cdef enum:
    MOST_PROPOSALS = 8


cdef struct Market:
    # What these steps share, for one bundle.
    Bundle* bundle
    lanes* products  # change and gap, times each column
    lanes* moments  # change and gap, times change and gap
    lanes* first  # change and gap
    lanes* precision
    lanes* first_precision
    lanes first_density


cdef Py_ssize_t dynamics_work(const Bundle* bundle) noexcept nogil:
    cdef Py_ssize_t n = bundle.brands
    return 4 * n * bundle.columns + n * n * (n * n + 16) + 4 * n + first_week_work(n)


cdef int draw_dynamics(
    const Chain* chain, Bundle* bundle, Stream* stream, lanes* work
) noexcept nogil:
    """Leaves the bundle's `weight` and `first_weight` up to date. Returns the lanes that failed."""
    cdef Py_ssize_t n = bundle.brands, columns = bundle.columns, i, j
    cdef Market market = Market(bundle, work, NULL, NULL, NULL, NULL, splat(0.0))
    market.moments = market.products + 2 * n * columns
    market.first = market.moments + 4 * n * n
    market.precision = market.first + 2 * n
    market.first_precision = market.precision + n * n
    work = market.first_precision + n * n

    find_filters(bundle, work, True)
    product(
        SET, market.products, columns, plain(work, columns), bundle.gram, columns, 2 * n, columns,
        columns,
    )
    for i in range(2 * n):
        market.first[i] = dot_lanes(work + i * columns, bundle.first, columns)
        for j in range(i + 1):
            market.moments[2 * n * i + j] = dot_long(
                work + i * columns, market.products + j * columns, columns
            )
            market.moments[2 * n * j + i] = market.moments[2 * n * i + j]
    market.first_density = weigh_first_week(
        chain, n, bundle.adjustment, bundle.errors, market.first, market.first_precision, work
    )
    cdef int failed = draw_errors(chain, &market, stream, work)
    failed = failed or draw_adjustment(chain, &market, stream, work)
    failed = failed or draw_seasonal(chain, &market, stream, work)
    find_weight(bundle, market.precision, bundle.weight)
    if chain.exact:
        find_weight(bundle, market.first_precision, bundle.first_weight)
    return failed


cdef lanes accept(
    const Chain* chain, Market* market, const lanes* adjustment, const lanes* errors,
    lanes* possible, Stream* stream, lanes* work,
) noexcept nogil:
    """Takes up a proposal or not. Returns the mask of the lanes that did."""
    cdef Bundle* bundle = market.bundle
    cdef Py_ssize_t n = bundle.brands, i
    cdef lanes density = weigh_first_week(
        chain, n, adjustment, errors, market.first, work, work + n * n
    )
    possible[0] = less(splat(IMPOSSIBLE), density)
    cdef lanes taken = both(
        possible[0], less(log_lanes(uniform_lanes(stream)), density - market.first_density)
    )
    market.first_density = choose(taken, density, market.first_density)
    for i in range(n * n):
        bundle.adjustment[i] = choose(taken, adjustment[i], bundle.adjustment[i])
        bundle.errors[i] = choose(taken, errors[i], bundle.errors[i])
        if chain.exact:
            market.first_precision[i] = choose(taken, work[i], market.first_precision[i])
    return taken


cdef int draw_errors(
    const Chain* chain, Market* market, Stream* stream, lanes* work
) noexcept nogil:
    cdef Bundle* bundle = market.bundle
    cdef Py_ssize_t n = bundle.brands, i, j
    cdef lanes* scatter = work
    cdef lanes* rows = scatter + n * n
    cdef double* own = <double*>rows
    cdef lanes unused
    cdef double freedom
    cdef int lane
    copy_lanes(rows, market.moments, 4 * n * n)
    leave_error(bundle.adjustment, rows, n, 2 * n)
    for i in range(n):
        for j in range(n):
            scatter[i * n + j] = rows[2 * n * i + j] - dot_lanes(
                rows + 2 * n * i + n, bundle.adjustment + j * n, n
            )
        scatter[i * n + i] = scatter[i * n + i] + bundle.error_scale[i]
    for lane in range(LANES):
        for i in range(n * n):
            own[i] = lane_of(scatter[i], lane)
        freedom = n + chain.error_extra_df + lane_of(bundle.transitions, lane)
        if not draw_inverse_wishart_cholesky(stream, own, freedom, own + n * n, n):
            return 1 << lane
        multiply_cholesky(own + n * n, own, n)
        for i in range(n * n):
            (<double*>(scatter + i))[lane] = own[n * n + i]
    cdef lanes taken = accept(chain, market, bundle.adjustment, scatter, &unused, stream, rows)
    bundle.refused[0] = choose(taken, splat(0.0), splat(1.0))
    copy_lanes(market.precision, bundle.errors, n * n)
    return mask_bits(invert_lanes(market.precision, n, &unused, work)) ^ 15


cdef int draw_adjustment(
    const Chain* chain, Market* market, Stream* stream, lanes* system
) noexcept nogil:
    """Proposes until each lane has had a stationary proposal. That does not depend on its state."""
    cdef Bundle* bundle = market.bundle
    cdef Py_ssize_t n = bundle.brands, size = n * n, width = size + 1, i, j, k
    cdef const lanes* gaps = market.moments + 2 * n * n  # gap x (change, gap)
    cdef lanes* proposal = system + size * width
    cdef lanes* row
    cdef lanes possible, taken
    cdef int served = 0, attempt
    for i in range(n):
        for j in range(n):
            row = system + (i * n + j) * width
            clear_lanes(row, size)
            for k in range(i, n):
                add_scaled_lanes(row + k * n, market.precision[i * n + k], gaps + 2 * n * j + n, n)
            row[i * n + j] = row[i * n + j] + chain.adjustment_prior
            row[size] = dot_lanes(market.precision + i * n, gaps + 2 * n * j, n)
            row[size] = row[size] - (chain.adjustment_prior if i == j else 0)
    cdef int failed = cholesky_and_solve(system, size, width)
    for attempt in range(0 if failed else MOST_PROPOSALS):
        draw_from_solved(stream, system, size, width, proposal)
        taken = accept(chain, market, proposal, bundle.errors, &possible, stream, proposal + size)
        if not attempt:
            bundle.refused[1] = choose(taken, splat(0.0), splat(1.0))
        served |= mask_bits(possible)
        if served == 15:
            break
    return failed


cdef int draw_seasonal(
    const Chain* chain, Market* market, Stream* stream, lanes* system
) noexcept nogil:
    """A term at a time. The layout makes the terms orthogonal, to each other and to all else."""
    cdef Bundle* bundle = market.bundle
    cdef Py_ssize_t n = bundle.brands, columns = bundle.columns, seasons = bundle.seasons
    cdef Py_ssize_t season, column, i, j
    cdef const lanes* gram
    cdef lanes* change = system + n * (n + 1)
    cdef lanes* row
    cdef lanes first, pull
    cdef int failed = 0
    leave_error(bundle.adjustment, market.products, n, columns)
    leave_error(bundle.adjustment, market.first, n, 1)
    for season in range(seasons):
        column = columns - seasons + season
        gram, first = bundle.gram + column * columns, bundle.first[column]
        for i in range(n):
            row = system + i * (n + 1)
            pull = bundle.seasonal[i * seasons + season] * -chain.seasonal_prior
            for j in range(n):
                row[j] = market.precision[i * n + j] * gram[column]
                pull = pull + market.precision[i * n + j] * market.products[j * columns + column]
            if chain.exact:
                add_scaled_lanes(row, first * first, market.first_precision + i * n, n)
                pull = pull + first * dot_lanes(market.first_precision + i * n, market.first, n)
            row[i] = row[i] + chain.seasonal_prior
            row[n] = pull
        failed |= cholesky_and_solve(system, n, n + 1)
        draw_from_solved(stream, system, n, n + 1, change)
        for i in range(n):
            j = i * seasons + season
            bundle.seasonal[j] = bundle.seasonal[j] + change[i]
            market.first[i] = market.first[i] - change[i] * first
            add_scaled_lanes(
                market.products + i * columns + column, -change[i], gram + column, seasons - season
            )
    return failed


cdef void find_weight(const Bundle* bundle, const lanes* precision, lanes* out) noexcept nogil:
    """[I, adjustment]' precision [I, adjustment]: a long-run effect acts through the adjustment."""
    cdef Py_ssize_t n = bundle.brands, i
    for i in range(n):
        copy_lanes(out + 2 * n * i, precision + i * n, n)
    product(SET, out + n, 2 * n, plain(precision, n), bundle.adjustment, n, n, n, n)
    product(SET, out + 2 * n * n, 2 * n, transposed(bundle.adjustment, n), out, 2 * n, n, 2 * n, n)

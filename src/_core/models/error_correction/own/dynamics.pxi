# Step 1: each week's factors, and then each item's adjustment, loadings and error variance. All are
# Gibbs draws, from the observed transitions alone. The factors are not part of the state, because
# step 4 integrates them out.

cdef bint draw_dynamics(Chain* chain) noexcept nogil:
    cdef Py_ssize_t n = chain.level.n_population, size = chain.n_instruments, g
    for g in range(chain.n_groups):
        if not find_precision(
            chain.cross_cov + g, chain.cross_precision + g * size * size, chain.work
        ):
            return fail(&chain.failure, "inverting the cross effects' covariance")
    return run_checked_pass(
        &chain.blocks, update_market, chain, n * (n + 1), &chain.failure,
        "drawing the market's dynamics",
    )


cdef int update_market(
    void* context, Py_ssize_t number, Stream* stream, lanes* sums, lanes* work
) noexcept nogil:
    """While the market is still in cache, this also adds its part to the sums for step 2."""
    cdef Chain* chain = <Chain*>context
    cdef Market* market = chain.markets + number
    cdef Py_ssize_t bundle
    cdef lanes* net_change = work
    cdef lanes* disequilibrium = net_change + market.weeks.count * market.n_bundles
    work = disequilibrium + market.weeks.count * market.n_bundles
    find_effects(chain, market, work)
    find_residuals(chain, market, &market.weeks, work, net_change, disequilibrium)
    if not draw_factors(chain, market, net_change, disequilibrium, stream, work):
        return 1
    for bundle in range(market.n_bundles):
        if (
            draw_item_dynamics(chain, market, bundle, net_change, disequilibrium, stream)
            or integrate_own_effects(chain, market, bundle, sums, work)
        ):
            return 1
    return 0


cdef bint draw_factors(
    const Chain* chain, Market* market, const lanes* net_change, const lanes* disequilibrium,
    Stream* stream, lanes* work,
) noexcept nogil:
    """A week's factors are the coefficients in a regression of its errors on the loadings.

    The sums have an item in each lane, and the draws a week.
    """
    cdef Py_ssize_t n = market.n_bundles, r = market.n_factors, width = MAX_FACTORS + 1
    cdef Py_ssize_t first, week, bundle, at, i, j
    cdef lanes sums[MAX_FACTORS * (MAX_FACTORS + 1)]
    cdef lanes system[MAX_FACTORS * (MAX_FACTORS + 1)]
    cdef lanes factors[MAX_FACTORS]
    cdef const lanes* products
    cdef lanes error, observed
    cdef int lane
    # By bundle, over the error variance: the loadings' products, and the loadings as a column.
    clear_lanes(work, n * MAX_FACTORS * width)
    clear_lanes(system, MAX_FACTORS * width)
    for bundle in range(n):
        for i in range(r):
            at = (bundle * MAX_FACTORS + i) * width
            work[at + MAX_FACTORS] = market.loadings[bundle * r + i] / market.variance[bundle]
            add_scaled_lanes(work + at, work[at + MAX_FACTORS], market.loadings + bundle * r, r)
    for first in range((market.weeks.count + LANES - 1) // LANES if r else 0):
        first *= LANES
        for lane in range(LANES):
            week = min(first + lane, market.weeks.count - 1)
            clear_lanes(sums, MAX_FACTORS * (MAX_FACTORS + 1))
            for bundle in range(n):
                at, products = week * n + bundle, work + bundle * MAX_FACTORS * width
                error = net_change[at] - market.adjustment[bundle] * disequilibrium[at]
                observed = own_columns(chain, &market.weeks, bundle, week)[OBSERVED]
                for i in range(MAX_FACTORS):
                    for j in range(i, MAX_FACTORS + 1):
                        sums[i * width + j] = sums[i * width + j] + products[i * width + j] * (
                            observed if j < MAX_FACTORS else error
                        )
            for i in range(MAX_FACTORS):
                for j in range(i, MAX_FACTORS + 1):
                    set_lane(system + i * width + j, lane, total(sums[i * width + j]) + (i == j))
        if cholesky_and_solve(system, r, width):
            return False
        draw_from_factored(stream, system, r, width, factors)
        for week in range(first, min(first + LANES, market.weeks.count)):
            for i in range(r):
                factors_of(market, week)[i] = lane_of(factors[i], <int>(week - first))
    return True


cdef inline double* factors_of(const Market* market, Py_ssize_t week) noexcept nogil:
    return <double*>(market.errors + week * (market.n_bundles + 1) + market.n_bundles)


cdef int draw_item_dynamics(
    const Chain* chain, Market* market, Py_ssize_t bundle, const lanes* net_change,
    const lanes* disequilibrium, Stream* stream,
) noexcept nogil:
    """Regresses the net change on the factors and the disequilibrium, and sets `errors`.

    The adjustment comes last in the Cholesky factor, so its marginal can be truncated.
    """
    cdef Py_ssize_t n = market.n_bundles, r = market.n_factors, width = r + 2, week, at, i, j
    cdef lanes sums[(MAX_FACTORS + 2) * (MAX_FACTORS + 2)]
    cdef lanes system[(MAX_FACTORS + 1) * (MAX_FACTORS + 2)]
    cdef lanes row[MAX_FACTORS + 2]
    cdef lanes* loadings = market.loadings + bundle * r
    cdef lanes* last = system + r * width + r
    cdef lanes observed, error, squares = splat(0.0)
    cdef double sd, shape
    cdef int lane
    clear_lanes(sums, (MAX_FACTORS + 2) * (MAX_FACTORS + 2))
    for week in range(market.weeks.count):
        observed = own_columns(chain, &market.weeks, bundle, week)[OBSERVED]
        for i in range(MAX_FACTORS):  # those that the market lacks are zero
            row[i] = observed * factors_of(market, week)[i]
        row[MAX_FACTORS] = disequilibrium[week * n + bundle]
        row[MAX_FACTORS + 1] = net_change[week * n + bundle]
        add_outer(sums, splat(1.0), row, MAX_FACTORS + 2)
    for i in range(r + 1):
        for j in range(i, width):
            at = (j + (MAX_FACTORS - r) * (j >= r)) * (MAX_FACTORS + 2)
            system[i * width + j] = (
                sums[at + i + (MAX_FACTORS - r) * (i == r)] / market.variance[bundle]
            )
    for i in range(r):
        system[i * width + i] = system[i * width + i] + splat(1.0) / market.typical[bundle]
    last[0] = last[0] + chain.adjustment_precision
    last[1] = last[1] - chain.adjustment_precision  # the prior's mean is -1
    if cholesky_and_solve(system, r + 1, width):
        return 1
    for lane in range(LANES):
        sd = lane_of(last[0], lane)
        set_lane(
            market.adjustment + bundle, lane,
            truncated_normal(stream, sd * lane_of(last[1], lane), sd, -2, 0),
        )
    for i in range(r):
        at = i * width + r
        system[at + 1] = system[at + 1] - system[at] * market.adjustment[bundle]
    draw_from_factored(stream, system, r, width, loadings)

    for week in range(market.weeks.count):
        at = week * n + bundle
        error = net_change[at] - market.adjustment[bundle] * disequilibrium[at] - (
            own_columns(chain, &market.weeks, bundle, week)[OBSERVED]
            * weighted_sum(loadings, factors_of(market, week), r)
        )
        market.errors[at + week] = error
        squares = squares + error * error
    squares = squares + chain.error_scale * market.typical[bundle]
    for lane in range(LANES):
        shape = (chain.error_df + lane_of(market.n_transitions[bundle], lane)) / 2
        set_lane(market.variance + bundle, lane, lane_of(squares, lane) / 2 / gamma(stream, shape))
    return 0

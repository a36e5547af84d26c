# Whitening the outcome's equation, when its errors are autocorrelated and their variance differs by
# unit and period (Prais and Winsten 1954). For a row `gap` periods after the unit's previous one,
#
#   whitened = scale * row - lag_scale * previous row
#   scale = unit's weight * period's weight * sqrt((1 - autocorrelation^2) / (1 - carry^2))
#   lag_scale = scale * carry,  carry = autocorrelation^gap, or zero in a unit's first row
#
# Less the `offset` that their skew adds (process.pxi), the whitened errors are independent normals
# with one variance. So every other step treats them as the paper's model treats its errors. The
# dose's equation is never whitened: its error is correlated with the whitened one.
#
# Write W for this transformation. A stage's regressor x depends on the delays, but its products
# (W x)'(W column) = x'(W'W column) are still running sums over the dosed rows. So the delay draw
# stays exact and linear in the rows.

cdef void tabulate_gaps(Whitening* whitening, double autocorrelation) noexcept nogil:
    """Fills `gap_scale` and `gap_carry`."""
    cdef double carry, innovation = (1 - autocorrelation) * (1 + autocorrelation)
    cdef Py_ssize_t g
    whitening.gap_scale[FIRST_ROW] = sqrt(innovation)
    for g in range(FIRST_ROW + 1, whitening.n_gaps):
        carry = pow(autocorrelation, whitening.gaps[g])
        whitening.gap_carry[g] = carry
        whitening.gap_scale[g] = sqrt(innovation / ((1 - carry) * (1 + carry)))


cdef inline lanes look_up(const double* table, const int32_t* index) noexcept nogil:
    return pack(table[index[0]], table[index[1]], table[index[2]], table[index[3]])


cdef inline double mean_relative_sd(double spread) noexcept nogil:
    """The mean of 1 / weight, in a population of weights (weights.pxi)."""
    cdef double shape = 1 / (spread * spread)
    return exp(lgamma(shape - 0.5) - lgamma(shape)) / spread


cdef inline lanes skew_loading(const Whitening* whitening, Py_ssize_t bundle) noexcept nogil:
    return 1.0 - whitening.units.weight[bundle] * whitening.units.mean_sd


cdef inline lanes skew_of(const Chain* chain, Py_ssize_t step) noexcept nogil:
    return look_up(chain.whitening.skew, chain.whitening.period_at + step * LANES) * (
        chain.whitening.has_skew[step]
    )


cdef inline lanes period_weight(const Whitening* whitening, Py_ssize_t step) noexcept nogil:
    return look_up(<double*>whitening.periods.weight, whitening.period_at + step * LANES)


cdef void find_offsets(Chain* chain, Py_ssize_t bundle) noexcept nogil:
    cdef lanes loading = skew_loading(&chain.whitening, bundle)
    cdef Py_ssize_t step
    for step in range(chain.data.first_step[2 * bundle], chain.data.first_step[2 * bundle + 2]):
        chain.whitening.offset[step] = loading * skew_of(chain, step)


cdef int find_scales(
    void* context, Py_ssize_t bundle, Stream* _stream, lanes* _sums, lanes* _work
) noexcept nogil:
    """Fills a bundle's `row_weight`, `scale`, `lag_scale` and `offset`."""
    cdef Chain* chain = <Chain*>context
    cdef Whitening* whitening = &chain.whitening
    cdef const int32_t* gap
    cdef Py_ssize_t step
    for step in range(chain.data.first_step[2 * bundle], chain.data.first_step[2 * bundle + 2]):
        gap = whitening.gap_at + step * LANES
        whitening.row_weight[step] = whitening.units.weight[bundle] * period_weight(whitening, step)
        whitening.scale[step] = look_up(whitening.gap_scale, gap) * whitening.row_weight[step]
        whitening.lag_scale[step] = whitening.scale[step] * look_up(whitening.gap_carry, gap)
    find_offsets(chain, bundle)
    return 0


cdef void whiten(
    const Chain* chain, Py_ssize_t bundle, const lanes* values, lanes* out
) noexcept nogil:
    """out = W values, on a bundle's steps. Both have an entry for every step of the data."""
    cdef const Whitening* whitening = &chain.whitening
    cdef Py_ssize_t step
    for step in range(chain.data.first_step[2 * bundle], chain.data.first_step[2 * bundle + 2]):
        out[step] = whitening.scale[step] * values[step] - whitening.lag_scale[step] * gather(
            values, 1, whitening.previous + step * LANES
        )


cdef void whiten_outcome(
    const Chain* chain, Py_ssize_t bundle, const lanes* values, lanes* out
) noexcept nogil:
    """`whiten`, less the offset, for values that have the outcome's error in them."""
    cdef Py_ssize_t first = chain.data.first_step[2 * bundle]
    whiten(chain, bundle, values, out)
    add_scaled_lanes(
        out + first, splat(-1.0), chain.whitening.offset + first,
        chain.data.first_step[2 * bundle + 2] - first,
    )


cdef void whiten_transposed(
    const Chain* chain, Py_ssize_t bundle, const lanes* values, lanes* out
) noexcept nogil:
    """out = W' values, likewise."""
    cdef const Whitening* whitening = &chain.whitening
    cdef const int32_t* following
    cdef Py_ssize_t step
    for step in range(chain.data.first_step[2 * bundle], chain.data.first_step[2 * bundle + 2]):
        following = whitening.following + step * LANES
        out[step] = whitening.scale[step] * values[step] - (
            gather(whitening.lag_scale, 1, following) * gather(values, 1, following)
        )


cdef inline void combine_rows(
    lanes* out, lanes weight, const lanes* row, lanes other_weight, const lanes* rows,
    Py_ssize_t stride, const int32_t* other, Py_ssize_t n,
) noexcept nogil:
    """out = weight * row - other_weight * the row of `rows` that `other` names in each lane."""
    cdef Py_ssize_t j
    if other[0] == other[1] == other[2] == other[3]:
        rows += other[0] * stride
        for j in range(n):
            out[j] = weight * row[j] - other_weight * rows[j]
    else:
        for j in range(n):
            out[j] = weight * row[j] - other_weight * gather(rows + j, stride, other)


cdef bint whiten_design(Chain* chain) noexcept nogil:
    """Remakes the cross-products in `Data`, for the whitened equation and the latent doses."""
    cdef Py_ssize_t n = chain.data.columns
    if chain.whitening.active:
        copy(chain.data.gram, sum_over_units(chain, whiten_bundle, n * n), n * n)
        mirror_lower(chain.data.gram, n)
    return True


cdef inline Py_ssize_t whitening_work(const Data* data, Py_ssize_t rows) noexcept nogil:
    return 2 * rows * (data.columns + 1)


cdef int whiten_bundle(
    void* context, Py_ssize_t bundle, Stream* stream, lanes* gram, lanes* whitened
) noexcept nogil:
    """`whitened` has the design's columns, but the latent dose (less the unit's level of it) in the
    dose's place. The dose itself, whitened, is one more column. The skews' columns are not
    whitened, but take the unit's loading."""
    cdef Chain* chain = <Chain*>context
    cdef const Data* data = &chain.data
    cdef const Whitening* whitening = &chain.whitening
    cdef Py_ssize_t first = data.first_step[2 * bundle], end = data.first_step[2 * bundle + 2]
    cdef Py_ssize_t n = data.columns, width = n + 1, step, j
    cdef lanes* weighted = whitened + (end - first) * width  # W' whitened
    cdef const lanes* row
    cdef lanes* out
    cdef lanes loading = skew_loading(whitening, bundle), scale, lag_scale
    cdef Py_ssize_t first_skew = data.terms - whitening.skews
    cdef const int32_t* previous
    cdef int32_t[4] following
    if chain.groups.count:
        weighted = chain.groups.weighted_design + first * width
    find_scales(context, bundle, stream, NULL, NULL)
    for step in range(first, end):
        row, out = data.design + step * n, whitened + (step - first) * width
        previous = whitening.previous + step * LANES
        scale, lag_scale = whitening.scale[step], whitening.lag_scale[step]
        combine_rows(out, scale, row, lag_scale, data.design, n, previous, first_skew)
        combine_rows(
            out + data.dose, scale, row + data.dose, lag_scale, data.design + data.dose, n,
            previous, 2,
        )
        out[n] = out[data.dose]
        for j in range(first_skew, data.terms):
            out[j] = row[j] * loading
        copy_lanes(out + data.terms, row + data.terms, data.instruments)
        out[data.dose] = chain.dose_error[step] + weighted_sum(
            row + data.terms, chain.first_stage, data.instruments
        )
    add_gram(chain, bundle, whitened, gram)
    for step in range(first, end):
        for j in range(LANES):
            following[j] = whitening.following[step * LANES + j] - <int32_t>first
        combine_rows(
            weighted + (step - first) * width, whitening.scale[step],
            whitened + (step - first) * width,
            gather(whitening.lag_scale + first, 1, following), whitened, width, following, width,
        )
    sum_design(chain, bundle, weighted)
    return 0


cdef void add_gram(
    const Chain* chain, Py_ssize_t bundle, const lanes* whitened, lanes* gram
) noexcept nogil:
    """Adds to its lower triangle. A row has one skew at most, so their products are few."""
    cdef const Data* data = &chain.data
    cdef Py_ssize_t first = data.first_step[2 * bundle], n = data.columns, width = n + 1, s, j
    cdef Py_ssize_t rows = data.first_step[2 * bundle + 2] - first, terms = data.terms
    cdef Py_ssize_t dense = terms - chain.whitening.skews
    cdef const lanes* row
    cdef const int32_t* period
    cdef int lane, earlier
    product_band(ADD, gram, n, transposed(whitened, width), whitened, width, dense, dense, rows, 0)
    product_band(
        ADD, gram + terms * n, n, transposed(whitened + terms, width), whitened, width, n - terms,
        n, rows, terms,
    )
    for s in range(rows if chain.whitening.skews else 0):
        row, period = whitened + s * width, chain.whitening.period_at + (first + s) * LANES
        for lane in range(LANES):
            earlier = 0
            while period[earlier] != period[lane]:
                earlier += 1
            if earlier == lane:  # each period once, for all the lanes that are in it
                j = dense + period[lane]
                add_scaled_lanes(gram + j * n, row[j], row, dense)
                gram[j * n + j] = gram[j * n + j] + row[j] * row[j]


cdef void sum_design(Chain* chain, Py_ssize_t bundle, const lanes* weighted) noexcept nogil:
    """Fills a bundle's `term_sums`, `dose_sums` and `lag_products`, from W' times its columns."""
    cdef const Data* data = &chain.data
    cdef const Whitening* whitening = &chain.whitening
    cdef Py_ssize_t first = data.first_step[2 * bundle], end = data.first_step[2 * bundle + 2]
    cdef Py_ssize_t n = data.columns, width = n + 1, step, j
    cdef const lanes* dose = data.design + data.dose
    cdef lanes* running = data.dose_sums + data.first_sum[bundle] * width
    cdef lanes* lag_product = data.lag_products + data.first_sum[bundle]
    cdef const lanes* row
    product(
        SET, data.term_sums + bundle * data.random * width, width,
        transposed(data.design + first * n, n), weighted, width, data.random, width, end - first,
    )
    for step in range(data.first_step[2 * bundle + 1], end):
        row = weighted + (step - first) * width
        for j in range(width):
            running[width + j] = running[j] + dose[step * n] * row[j]
        lag_product[0] = -(
            whitening.scale[step] * dose[step * n] * whitening.lag_scale[step]
            * gather(dose, n, whitening.previous + step * LANES)
        )
        running += width
        lag_product += 1

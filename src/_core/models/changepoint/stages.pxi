# From a unit's response times to its stages, and to each stage's cross-products.
#
# A row's age is the number of periods since entry. With the dosed rows sorted by age, each stage is
# a run of them. Its cross-products are then the difference of two running sums, so trying another
# delay never takes another loop over the rows.

cdef struct DoseHistory:
    # One bundle's dosed rows, by age. Entry r of a running sum covers the rows before row r.
    Py_ssize_t rows, random, changepoints, columns, dose_column
    const lanes* age  # rows + 1; infinite after a unit's last row
    const lanes* dose_sums  # (rows + 1) x column: running sums of dose * column, random terms first
    const lanes* term_sums  # random x column: sums of term * column over all rows, dosed or not
    # The sum of residual * term for each random term, then rows + 1 running sums of residual * dose
    lanes* residual_sums
    # rows + 1: the product of two whitened columns, which hold dose r alone and the previous
    # row's dose alone. NULL unless the errors are autocorrelated.
    const lanes* lag_products


cdef inline lanes delay_of(lanes time) noexcept nogil:
    """ceil(max(time, 0))."""
    cdef lanes nearest = (at_least(time, splat(0.0)) + ROUNDER) - ROUNDER
    return nearest + both(less(nearest, time), splat(1.0))


cdef void find_starts(
    const DoseHistory* history, const lanes* times, int32_t* starts
) noexcept nogil:
    """starts (changepoint x lane): the number of dosed rows before each changepoint."""
    cdef lanes start = splat(0.0), count
    cdef Py_ssize_t k, row
    cdef int lane
    for k in range(history.changepoints):
        start = start + delay_of(times[k])
        count = splat(0.0)
        for row in range(history.rows):
            count = count + both(less(history.age[row], start), splat(1.0))
        for lane in range(LANES):
            starts[k * LANES + lane] = <int32_t>lane_of(count, lane)


cdef inline lanes gather(
    const lanes* sums, Py_ssize_t stride, const int32_t* start
) noexcept nogil:
    """Each lane's entry of `sums`, at that lane's own row `start[lane]`."""
    return pack(
        lane_of(sums[start[0] * stride], 0), lane_of(sums[start[1] * stride], 1),
        lane_of(sums[start[2] * stride], 2), lane_of(sums[start[3] * stride], 3),
    )


cdef inline void split_by_stage(
    const DoseHistory* history, const int32_t* starts, const lanes* sums, Py_ssize_t stride,
    lanes* out, Py_ssize_t out_stride,
) noexcept nogil:
    """Writes each stage's part of one running sum."""
    cdef lanes before = splat(0.0), through
    cdef Py_ssize_t k
    for k in range(history.changepoints):
        through = gather(sums, stride, starts + k * LANES)
        out[k * out_stride] = through - before
        before = through
    out[history.changepoints * out_stride] = sums[history.rows * stride] - before


cdef inline void find_gram(
    const DoseHistory* history, const int32_t* starts, lanes* out, Py_ssize_t width
) noexcept nogil:
    """The upper triangle of X'X, for X = (random terms, the dose in each stage)."""
    cdef Py_ssize_t random = history.random, linear = random + history.changepoints + 1, i, j
    for i in range(random):
        for j in range(i, random):
            out[i * width + j] = history.term_sums[i * history.columns + j]
        split_by_stage(
            history, starts, history.dose_sums + i, history.columns, out + i * width + random, 1
        )
    for i in range(random, linear):
        for j in range(i + 1, linear):
            out[i * width + j] = splat(0.0)
    split_by_stage(
        history, starts, history.dose_sums + history.dose_column, history.columns,
        out + random * (width + 1), width + 1,
    )
    if history.lag_products:
        split_lag_products(history, starts, out + random * (width + 1), width)


cdef inline lanes straddling_product(
    const DoseHistory* history, const int32_t* starts, Py_ssize_t j, Py_ssize_t k
) noexcept nogil:
    """The lag product across changepoint j, in the lanes where k falls between the same rows."""
    cdef const int32_t* one = starts + j * LANES
    cdef const int32_t* other = starts + k * LANES
    cdef lanes product = gather(history.lag_products, 1, one)
    if j == k:
        return product
    return product * pack(
        one[0] == other[0], one[1] == other[1], one[2] == other[2], one[3] == other[3]
    )


cdef inline void split_lag_products(
    const DoseHistory* history, const int32_t* starts, lanes* out, Py_ssize_t width
) noexcept nogil:
    """The running sums count the product of two neighbouring doses within each one's own stage. If
    a changepoint parts them, this moves it off the diagonal of the stages' block, `out`."""
    cdef Py_ssize_t j, k
    cdef lanes product
    for j in range(history.changepoints):
        for k in range(j, history.changepoints):
            product = straddling_product(history, starts, j, k)
            out[j * width + k] = out[j * width + k] - product
            out[j * width + k + 1] = out[j * width + k + 1] + product
            out[(j + 1) * width + k + 1] = out[(j + 1) * width + k + 1] - product
            if k > j:
                out[(j + 1) * width + k] = out[(j + 1) * width + k] + product * (1.0 + (k == j + 1))


cdef inline void find_residual_products(
    const DoseHistory* history, const int32_t* starts, lanes* out, Py_ssize_t stride
) noexcept nogil:
    """X' residual, with X as in `find_gram`."""
    cdef Py_ssize_t i
    for i in range(history.random):
        out[i * stride] = history.residual_sums[i]
    split_by_stage(
        history, starts, history.residual_sums + history.random, 1, out + history.random * stride,
        stride,
    )

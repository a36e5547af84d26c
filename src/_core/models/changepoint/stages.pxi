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

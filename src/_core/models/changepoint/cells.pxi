# The likelihood of a unit's delay, for a bundle of four units.
#
# A row of age a (periods since entry) is past a changepoint at delay ceil(max(time, 0)) just when
# time <= a. So the likelihood is a step function of the response time. A *cell* is one of its
# steps, and running sums over the dosed rows give each cell's cross-products without a pass.

cdef struct Spell:
    # A bundle's dosed rows, by age. A unit's linear coefficients are its random terms', then one
    # for each stage. Its `times` are its response times.
    Py_ssize_t rows, random, changepoints, columns, dose_column
    const lanes* age  # rows + 1; infinite after a unit's last
    const lanes* dose_sums  # (rows + 1) x column: running sums of dose * column, random terms first
    const lanes* term_sums  # random x column: over all rows, dosed or not
    lanes* residual_sums  # residual * each random term; then rows + 1 running sums of it * dose


cdef struct Belief:
    # What the second level says of (linear coefficients, one response time), given the rest.
    const lanes* mean  # the point that the rest is measured from
    lanes* shift  # the log density's gradient there
    lanes* precision  # its upper triangle, with a spare column
    lanes level  # the log density there, up to a constant


cdef struct Cell:
    # With the linear coefficients integrated out, the density of the response time at t from its
    # `mean` is factor * exp(exponent + shift * t - precision * t^2 / 2).
    lanes exponent, factor, shift, precision


cdef double FAR = 1e100  # stands for infinity where it is squared or subtracted


cdef inline Py_ssize_t most_cells(Py_ssize_t rows, Py_ssize_t changepoints) noexcept nogil:
    return changepoints * rows + 1


cdef inline lanes delay_of(lanes time) noexcept nogil:
    cdef lanes nearest = (at_least(time, splat(0.0)) + ROUNDER) - ROUNDER
    return nearest + both(less(nearest, time), splat(1.0))


cdef void find_starts(const Spell* spell, const lanes* times, int32_t* starts) noexcept nogil:
    """starts (changepoint x lane): how many of the dosed rows come before each changepoint."""
    cdef lanes start = splat(0.0), count
    cdef Py_ssize_t k, row
    cdef int lane
    for k in range(spell.changepoints):
        start = start + delay_of(times[k])
        count = splat(0.0)
        for row in range(spell.rows):
            count = count + both(less(spell.age[row], start), splat(1.0))
        for lane in range(LANES):
            starts[k * LANES + lane] = <int32_t>lane_of(count, lane)


cdef inline lanes at_start(
    const lanes* sums, Py_ssize_t stride, const int32_t* start
) noexcept nogil:
    return pack(
        lane_of(sums[start[0] * stride], 0), lane_of(sums[start[1] * stride], 1),
        lane_of(sums[start[2] * stride], 2), lane_of(sums[start[3] * stride], 3),
    )


cdef inline void split_by_stage(
    const Spell* spell, const int32_t* starts, const lanes* sums, Py_ssize_t stride, lanes* out,
    Py_ssize_t out_stride,
) noexcept nogil:
    """Each stage's part of one running sum."""
    cdef lanes before = splat(0.0), through
    cdef Py_ssize_t k
    for k in range(spell.changepoints):
        through = at_start(sums, stride, starts + k * LANES)
        out[k * out_stride] = through - before
        before = through
    out[spell.changepoints * out_stride] = sums[spell.rows * stride] - before


cdef inline void find_gram(
    const Spell* spell, const int32_t* starts, lanes* out, Py_ssize_t width
) noexcept nogil:
    """The upper triangle of the cross-products of a unit's linear terms."""
    cdef Py_ssize_t random = spell.random, linear = random + spell.changepoints + 1, i, j
    for i in range(random):
        for j in range(i, random):
            out[i * width + j] = spell.term_sums[i * spell.columns + j]
        split_by_stage(
            spell, starts, spell.dose_sums + i, spell.columns, out + i * width + random, 1
        )
    for i in range(random, linear):
        for j in range(i + 1, linear):
            out[i * width + j] = splat(0.0)
    split_by_stage(
        spell, starts, spell.dose_sums + spell.dose_column, spell.columns,
        out + random * (width + 1), width + 1,
    )


cdef Py_ssize_t list_cells(
    const Spell* spell, const lanes* times, Py_ssize_t k, lanes* upper, int32_t* starts,
    lanes* work,
) noexcept nogil:
    """The cells of response time k, given the others. Returns their number. work: changepoints.

    Writes each cell's `upper` end and its `starts`. A lane with fewer cells repeats its last.
    """
    cdef Py_ssize_t n = spell.changepoints, count = 0, j
    cdef lanes* offset = work  # each changepoint's age, were delay k zero
    cdef lanes start = splat(0.0), passed
    cdef int lane, moved
    for j in range(n):
        work[j] = splat(0.0) if j == k else times[j]
    find_starts(spell, work, starts)
    for j in range(n):
        start = start + delay_of(work[j])
        offset[j] = start
    while True:
        # The cell ends where a changepoint first passes a row.
        upper[count] = splat(INFINITY)
        for j in range(k, n):
            passed = at_start(spell.age, 1, starts + j * LANES) - offset[j]
            upper[count] = at_most(passed, upper[count])
        count += 1
        if not mask_bits(less(upper[count - 1], splat(INFINITY))):
            return count
        for j in range(n):
            passed = at_start(spell.age, 1, starts + j * LANES) - offset[j]
            moved = mask_bits(less(passed - upper[count - 1], splat(0.5))) if j >= k else 0
            for lane in range(LANES):
                starts[(n + j) * LANES + lane] = starts[j * LANES + lane] + (moved >> lane & 1)
        starts += n * LANES


cdef inline Py_ssize_t belief_size(Py_ssize_t linear) noexcept nogil:
    return (linear + 1) * (linear + 3)


cdef Belief condition(
    const double* precision, const lanes* mean, const lanes* deviation, Py_ssize_t size,
    Py_ssize_t linear, Py_ssize_t time_at, lanes* store,
) noexcept nogil:
    """Conditions a unit's normal on all but its linear coefficients and the value at `time_at`."""
    cdef Belief belief = Belief(mean, store, store + linear + 1, splat(0.0))
    cdef Py_ssize_t i, j, row
    cdef lanes gradient
    for row in range(size):
        gradient = splat(0.0)
        for j in range(linear, size):
            if j != time_at:
                gradient = gradient - deviation[j] * precision[row * size + j]
        if row >= linear and row != time_at:
            belief.level = belief.level + gradient * deviation[row] * 0.5
            continue
        i = min(row, linear)
        belief.shift[i] = gradient
        for j in range(i, linear + 1):
            belief.precision[i * (linear + 2) + j] = splat(
                precision[row * size + (j if j < linear else time_at)]
            )
    return belief


cdef inline Cell integrate_cell(
    const Spell* spell, const int32_t* starts, const Belief* belief, double weight, lanes* a
) noexcept nogil:
    """`weight` is the residuals' precision. a: scratch, (linear + 1) x (linear + 2)."""
    cdef Py_ssize_t linear = spell.random + spell.changepoints + 1, width = linear + 2, i, j, k
    cdef const lanes* mean = belief.mean
    cdef lanes* shift = a + linear + 1
    cdef lanes exponent = splat(0.0), ratio = splat(1.0), left, inverse, multiple
    find_gram(spell, starts, a, width)
    for i in range(spell.random):
        shift[i * width] = spell.residual_sums[i]
    split_by_stage(
        spell, starts, spell.residual_sums + spell.random, 1, shift + spell.random * width, width
    )
    for i in range(linear):
        left = shift[i * width]
        for j in range(linear):
            left = left - a[min(i, j) * width + max(i, j)] * mean[j]
        exponent = exponent + (shift[i * width] + left) * mean[i]
        shift[i * width] = left * weight + belief.shift[i]
    exponent = exponent * weight
    shift[linear * width] = belief.shift[linear]
    for i in range(linear + 1):
        for j in range(i, linear):
            a[i * width + j] = a[i * width + j] * weight + belief.precision[i * width + j]
        a[i * width + linear] = belief.precision[i * width + linear]

    for k in range(linear):
        inverse = splat(1.0) / a[k * width + k]
        # The determinant, beside the prior's so that it has no units. Only a long one needs logs.
        ratio = ratio * (inverse * belief.precision[k * width + k])
        if k % 8 == 7:
            exponent = exponent + log_lanes(ratio)
            ratio = splat(1.0)
        exponent = exponent + shift[k * width] * shift[k * width] * inverse
        for i in range(k + 1, linear + 1):
            multiple = a[k * width + i] * inverse
            for j in range(i, width):
                a[i * width + j] = a[i * width + j] - multiple * a[k * width + j]
    return Cell(
        exponent * 0.5 + belief.level, sqrt_lanes(ratio), shift[linear * width],
        a[linear * width + linear],
    )


cdef int weigh_cells(
    const Spell* spell, const Belief* belief, lanes time_mean, double weight, Py_ssize_t count,
    const lanes* upper, const int32_t* starts, lanes* mass, lanes* centre, lanes* sd, lanes* work,
) noexcept nogil:
    """Each cell's posterior `mass`, up to a factor, and the normal that its time is cut from.

    work: count + belief_size. Returns the lanes, as bits, that met a bad number.
    """
    cdef lanes* exponent = work
    cdef lanes highest = splat(-INFINITY), whole = splat(0.0), low, high, near, far, outside
    cdef lanes near_tail, far_tail, flip
    cdef Cell cell
    cdef Py_ssize_t c
    for c in range(count):
        cell = integrate_cell(
            spell, starts + c * spell.changepoints * LANES, belief, weight, work + count
        )
        sd[c] = sqrt_lanes(splat(1.0) / cell.precision)
        centre[c] = cell.shift * sd[c] * sd[c]
        exponent[c] = cell.exponent + cell.shift * centre[c] * 0.5
        centre[c] = centre[c] + time_mean
        mass[c] = cell.factor * sd[c]
    # The cell's probability under that normal. Its exponent is kept apart, for it underflows.
    for c in range(count):
        low = at_most((upper[c - 1] - centre[c]) / sd[c], splat(FAR)) if c else splat(-FAR)
        high = at_most((upper[c] - centre[c]) / sd[c], splat(FAR))
        flip = less(low + high, splat(0.0))
        near = choose(flip, -high, low)
        far = choose(flip, -low, high)
        outside = less(splat(0.0), near)
        near_tail = scaled_tail(abs_lanes(near))
        near_tail = choose(outside, near_tail, 1.0 - near_tail * decay(near * near * 0.5))
        near = at_least(near, splat(0.0))
        far_tail = scaled_tail(far) * decay((far - near) * (far + near) * 0.5)
        mass[c] = mass[c] * at_least(near_tail - far_tail, splat(0.0))
        exponent[c] = exponent[c] - near * near * 0.5
        highest = at_least(exponent[c], highest)
    for c in range(count):
        mass[c] = mass[c] * decay(highest - exponent[c])
        whole = whole + mass[c]
    return mask_bits(both(less(splat(0.0), whole), less(whole, splat(INFINITY)))) ^ 15


cdef inline lanes decay(lanes x) noexcept nogil:
    """exp(-x) for x >= 0, cut to zero before products of two of them could be subnormal."""
    return choose(less(splat(300.0), x), splat(0.0), exp_lanes(-at_most(x, splat(300.0))))

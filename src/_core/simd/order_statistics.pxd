# The ends of a central interval of draws, without sorting them.
#
# The draws are dealt into groups. A value that k groups' minima do not exceed is at least the k-th
# smallest draw, and few more than k draws lie below it. Only those are ranked.

from libc.math cimport INFINITY

from simd.lanes cimport LANES, at_least, at_most, count_less, keep_less, lane_of, lanes, splat


cdef enum:
    BISECTIONS = 6
    MOST_TO_COUNT = 96  # ranking by counting is quadratic, but has no branches


cdef inline void find_central_interval(
    const lanes* draws, Py_ssize_t count, double position, lanes* work, double* ends
) noexcept nogil:
    """The quantiles at `position` from either end, where 0 is the extreme, linearly interpolated.

    None of the `count` draws is NaN, and the lanes after them are. work: 3 times their lanes, + 2.
    """
    cdef Py_ssize_t n = (count + LANES - 1) // LANES, rank = <Py_ssize_t>position, i, group
    cdef Py_ssize_t groups = min(n, (2 * (rank + 2) + 12 + LANES - 1) // LANES)
    cdef lanes* minima = work  # and then those of the negated draws
    cdef lanes low, high
    for group in range(groups):
        low, high, i = splat(INFINITY), splat(-INFINITY), group
        while i < n:
            low, high, i = at_most(low, draws[i]), at_least(high, draws[i]), i + groups
        minima[group], minima[groups + group] = low, -high
    cdef double pair[2]
    cdef double sign, limit
    cdef double* kept = <double*>(work + 2 * groups)
    cdef Py_ssize_t n_kept
    cdef int side
    for side in range(2):
        sign, n_kept = 1 - 2 * side, 0
        limit = bound_order_statistic(minima + side * groups, groups, rank + 2)
        for i in range(n):
            n_kept += keep_less(kept + n_kept, draws[i] * sign, splat(limit))
        find_neighbours_in_rank(kept, n_kept, rank, limit, pair)
        if position > rank and pair[0] != pair[1]:
            pair[0] += (position - rank) * (pair[1] - pair[0]) if pair[0] > -INFINITY else 0
        ends[side] = sign * pair[0]


cdef inline Py_ssize_t count_below(const lanes* values, Py_ssize_t n, double limit) noexcept nogil:
    cdef Py_ssize_t count = 0, i
    for i in range(n):
        count += count_less(values[i], splat(limit))
    return count


cdef inline double bound_order_statistic(
    const lanes* values, Py_ssize_t n, Py_ssize_t k
) noexcept nogil:
    """A number that at least k of the values do not exceed, and not many more. Or infinity."""
    cdef lanes least = splat(INFINITY), most = splat(-INFINITY)
    cdef double low = INFINITY, high = -INFINITY, middle
    cdef Py_ssize_t i
    cdef int _
    cdef bint enough
    if k > n * LANES:
        return INFINITY
    for i in range(n):
        least, most = at_most(least, values[i]), at_least(most, values[i])
    for i in range(LANES):
        low, high = min(low, lane_of(least, i)), max(high, lane_of(most, i))
    if not high - low < INFINITY:
        return high
    for _ in range(BISECTIONS):
        middle = low / 2 + high / 2
        enough = count_below(values, n, middle) >= k
        low, high = low if enough else middle, middle if enough else high
    return high


cdef inline void find_neighbours_in_rank(
    double* values, Py_ssize_t count, Py_ssize_t rank, double limit, double* pair
) noexcept nogil:
    """The values of this rank, from zero, and of the next. Those beyond `count` are `limit`."""
    cdef double ranked[MOST_TO_COUNT + 2]
    cdef Py_ssize_t i
    pair[0] = pair[1] = limit
    if rank >= count:
        return
    if count > MOST_TO_COUNT:
        partition(values, count, rank)
        pair[0] = values[rank]
        for i in range(rank + 1, count):
            pair[1] = min(pair[1], values[i])
        return
    # Each value goes to the place of its rank. Tied values share the first of theirs.
    (<lanes*>(values + count))[0] = splat(limit)
    for i in range(rank + 2):
        ranked[i] = -INFINITY
    ranked[count] = limit
    for i in range(count):
        ranked[count_below(<lanes*>values, (count + LANES - 1) // LANES, values[i])] = values[i]
    i = rank
    while i and ranked[i] == -INFINITY:
        i -= 1
    pair[0], pair[1] = ranked[i], max(ranked[i], ranked[rank + 1])


cdef inline void partition(double* values, Py_ssize_t count, Py_ssize_t rank) noexcept nogil:
    """Puts the value of this rank in its place, with none smaller after it (Hoare's method)."""
    cdef Py_ssize_t left = 0, right = count - 1, i, j
    cdef double pivot
    while left < right:
        pivot, i, j = values[rank], left, right
        while i <= j:
            while values[i] < pivot:
                i += 1
            while pivot < values[j]:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        if j < rank:
            left = i
        if rank < i:
            right = j

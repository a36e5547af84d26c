# Stationarity, and the first week's stationary law.

cdef enum:
    MOST_DOUBLINGS = 24  # so a root within about 1e-6 of the unit circle counts as on it

cdef double IMPOSSIBLE = -1e300


cdef inline Py_ssize_t first_week_work(Py_ssize_t n) noexcept nogil:
    return 5 * n * n + 2 * n


cdef inline void settle(Chain* chain) noexcept nogil:
    """A chain's first errors are far too wide. An odd first week would refuse all narrower ones."""
    chain.exact = chain.wants_exact and not chain.settling[0]
    if chain.settling[0]:
        chain.settling[0] -= 1


cdef lanes find_stationary(
    const lanes* adjustment, lanes* cov, Py_ssize_t n, lanes* work
) noexcept nogil:
    """The mask of the lanes in which I + adjustment has all its roots inside the unit circle.

    Unless `cov` is NULL, replaces the errors' covariance there with the stationary one, by doubling
    the terms of its series. work: 2 n^2.
    """
    cdef lanes* power = work
    cdef lanes* other = work + n * n
    # Any power whose norm is under one proves it, but the series needs a negligible one.
    cdef lanes size, unsettled, small = splat(1e-16 if cov else 1.0), proved = splat(0.0)
    cdef Py_ssize_t i
    cdef int _doubling
    copy_lanes(power, adjustment, n * n)
    for i in range(n):
        power[i * n + i] = power[i * n + i] + 1.0
    unsettled = less(splat(0.0), small)
    for _doubling in range(MOST_DOUBLINGS):
        size = dot_lanes(power, power, n * n)
        proved = choose(unsettled, less(size, small), proved)
        unsettled = both(less(small, size), less(size, splat(1e60)))
        if not mask_bits(unsettled):
            break
        for i in range(n * n):
            power[i] = both(power[i], unsettled)
        if cov:
            add_congruence(cov, power, cov, n, other)
        product(SET, other, n, plain(power, n), power, n, n, n, n)
        power, other = other, power
    return proved


cdef inline void add_congruence(
    lanes* out, const lanes* factor, const lanes* middle, Py_ssize_t n, lanes* work
) noexcept nogil:
    """out += factor middle factor'. `out` may be `middle`, which is symmetric. work: n^2."""
    cdef Py_ssize_t i, j
    for i in range(n):
        for j in range(n):
            work[i * n + j] = dot_lanes(middle + i * n, factor + j * n, n)
    product(ADD, out, n, plain(factor, n), work, n, n, n, n)


cdef lanes weigh_first_week(
    const Chain* chain, Py_ssize_t n, const lanes* adjustment, const lanes* errors,
    const lanes* first, lanes* precision, lanes* work,
) noexcept nogil:
    """The log of what the transitions' likelihood leaves out: stationarity, and the first week.

    `first` is that week's change and gap. Its error is -adjustment times its distance from the
    steady state, whose `precision` is written too.
    """
    cdef lanes* cov = work
    cdef lanes* error = cov + n * n
    cdef lanes log_root, unused, density = splat(0.0)
    cdef Py_ssize_t i
    work = error + 2 * n
    if not chain.exact:
        return choose(find_stationary(adjustment, NULL, n, work), density, splat(IMPOSSIBLE))
    copy_lanes(cov, errors, n * n)
    cdef lanes good = find_stationary(adjustment, cov, n, work)
    clear_lanes(precision, n * n)
    add_congruence(precision, adjustment, cov, n, work)
    good = both(good, invert_lanes(precision, n, &unused, work))
    good = both(good, invert_lanes(cov, n, &log_root, work))
    copy_lanes(error, first, 2 * n)
    leave_error(adjustment, error, n, 1)
    for i in range(n):
        density = density - error[i] * dot_lanes(precision + i * n, error, n) * 0.5
    return choose(good, density - log_root, splat(IMPOSSIBLE))

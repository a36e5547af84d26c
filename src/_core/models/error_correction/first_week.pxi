# The density of a market's first week, which has no lag to condition on.
#
# With initial="exact", its log sales follow the stationary distribution: normal, around the steady
# state of that week's predictors. The week is stored as if it had followed an identical one, which
# makes its error -adjustment times its distance from that steady state. So it enters the other
# steps as one more transition, with a precision of its own.

cdef double IMPOSSIBLE = -1e300  # stands for the log of zero


cdef inline Py_ssize_t first_week_work(Py_ssize_t n) noexcept nogil:
    return 5 * n * n + 2 * n


cdef inline void decide_on_first_week(Chain* chain) noexcept nogil:
    """Leaves the first week out of a chain's first sweeps.

    The error covariance starts far too large. If the first week were an outlier, it would reject
    every smaller proposal, and the chain would never leave its start.
    """
    chain.uses_first_week = chain.exact_initial and not chain.conditional_sweeps[0]
    if chain.conditional_sweeps[0]:
        chain.conditional_sweeps[0] -= 1


cdef lanes first_week_log_density(
    const Chain* chain, Py_ssize_t n, const lanes* adjustment, const lanes* error_cov,
    const lanes* first_week, lanes* precision, lanes* work,
) noexcept nogil:
    """Up to a constant, or IMPOSSIBLE where the adjustment is not stationary.

    `first_week` holds that week's net change and disequilibrium. Writes the `precision` (n x n) of
    its error. A sweep that does not use the first week tests stationarity alone.
    """
    cdef lanes* cov = work
    cdef lanes* error = cov + n * n
    cdef lanes half_log_det, unused, log_density = splat(0.0)
    cdef Py_ssize_t i
    work = error + 2 * n
    if not chain.uses_first_week:
        return choose(find_stationary(adjustment, NULL, n, work), log_density, splat(IMPOSSIBLE))
    copy_lanes(cov, error_cov, n * n)
    cdef lanes valid = find_stationary(adjustment, cov, n, work)
    clear_lanes(precision, n * n)
    add_congruence(precision, adjustment, cov, n, work)
    valid = both(valid, invert_lanes(precision, n, &unused, work))
    valid = both(valid, invert_lanes(cov, n, &half_log_det, work))
    copy_lanes(error, first_week, 2 * n)
    subtract_correction(adjustment, error, n, 1)
    for i in range(n):
        log_density = log_density - error[i] * dot_lanes(precision + i * n, error, n) * 0.5
    return choose(valid, log_density - half_log_det, splat(IMPOSSIBLE))

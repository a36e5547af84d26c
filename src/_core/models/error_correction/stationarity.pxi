# Whether a market's sales are stationary, and their stationary covariance.
#
# With F = I + adjustment, that covariance is the sum over k of F^k error_cov F'^k. The doubling
# algorithm squares F at each step, and so doubles the number of terms summed. The powers vanish
# only if all of F's eigenvalues are inside the unit circle, so the same loop tests stationarity.

cdef enum:
    MAX_DOUBLINGS = 24  # so an eigenvalue within about 1e-6 of the unit circle counts as on it


cdef lanes find_stationary(
    const lanes* adjustment, lanes* cov, Py_ssize_t n, lanes* work
) noexcept nogil:
    """Returns the mask of the lanes that are stationary. work: 2 n^2.

    Unless `cov` is NULL, replaces the error covariance there with the stationary covariance.
    """
    cdef lanes* power = work
    cdef lanes* spare = work + n * n
    # Any power with a norm under one proves stationarity, but the sum needs a negligible power.
    cdef lanes tolerance = splat(1e-16 if cov else 1.0)
    cdef lanes squared_norm, undecided, stationary = splat(0.0)
    cdef Py_ssize_t i
    cdef int _doubling
    copy_lanes(power, adjustment, n * n)
    for i in range(n):
        power[i * n + i] = power[i * n + i] + 1.0
    undecided = less(splat(0.0), tolerance)  # every lane
    for _doubling in range(MAX_DOUBLINGS):
        squared_norm = dot_lanes(power, power, n * n)
        stationary = choose(undecided, less(squared_norm, tolerance), stationary)
        undecided = both(less(tolerance, squared_norm), less(squared_norm, splat(1e60)))
        if not mask_bits(undecided):
            break
        for i in range(n * n):  # zero in a decided lane, which then cannot overflow
            power[i] = both(power[i], undecided)
        if cov:
            add_congruence(cov, power, cov, n, spare)
        product(SET, spare, n, plain(power, n), power, n, n, n, n)
        power, spare = spare, power
    return stationary


cdef inline void add_congruence(
    lanes* out, const lanes* factor, const lanes* middle, Py_ssize_t n, lanes* work
) noexcept nogil:
    """out += factor middle factor'. `out` may be `middle`, which is symmetric. work: n^2."""
    cdef Py_ssize_t i, j
    for i in range(n):
        for j in range(n):
            work[i * n + j] = dot_lanes(middle + i * n, factor + j * n, n)
    product(ADD, out, n, plain(factor, n), work, n, n, n, n)

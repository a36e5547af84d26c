# `lanes`: a SIMD vector of four doubles, or in an AVX-512 build eight (lanes.h). Samplers put one
# unit or occasion in each lane, and so work on that many at once.
#
# Cython is told that `lanes` is a double, so that +, -, * and / pass through to C. Never compare
# lanes or assign a number to them: use `less` and `splat`.

cdef extern from "simd/lanes.h" nogil:
    ctypedef double lanes "mb_lanes"
    enum: LANES "MB_LANES"
    enum: ALL_LANES "((1 << MB_LANES) - 1)"  # as bits
    const double ROUNDER "MB_ROUNDER"

    lanes splat "mb_splat"(double x)  # x in every lane
    lanes pack "mb_pack"(double a, double b, double c, double d)  # with four lanes alone
    lanes gather_from "mb_gather"(double** at, Py_ssize_t i)  # lane l is at[l][i]
    double lane_of "mb_lane"(lanes x, int lane)
    double total "mb_total"(lanes x)  # the sum of the lanes
    lanes abs_lanes "mb_abs"(lanes x)
    lanes sqrt_lanes "mb_sqrt"(lanes x)
    lanes at_most "mb_at_most"(lanes x, lanes limit)  # this and `at_least` keep a NaN in x
    lanes at_least "mb_at_least"(lanes x, lanes limit)
    void prefetch "mb_prefetch"(const lanes* at)

    # A mask has a true or false in each lane. A comparison with NaN is false.
    lanes less "mb_less"(lanes a, lanes b)
    lanes both "mb_both"(lanes a, lanes b)  # logical and
    lanes choose "mb_choose"(lanes mask, lanes yes, lanes no)
    int mask_bits "mb_mask_bits"(lanes mask)  # bit i is lane i, as in ALL_LANES
    int count_less "mb_count_less"(lanes a, lanes b)  # of the lanes in which a < b
    int keep_less "mb_keep_less"(double* out, lanes a, lanes b)  # writes those of a too

    lanes times_power_of_two "mb_times_power_of_two"(lanes x, lanes rounded)
    lanes split_exponent "mb_split_exponent"(lanes x, lanes* exponent)


cdef inline int first_lane(int bits) noexcept nogil:
    """The lowest lane set in `mask_bits`' result, or -1."""
    cdef int lane
    for lane in range(LANES):
        if bits >> lane & 1:
            return lane
    return -1


cdef inline const lanes* prefetch_range(const lanes* at, Py_ssize_t n) noexcept nogil:
    """Prefetches n values that will be read soon, and returns the address after them."""
    cdef Py_ssize_t i
    for i in range(0, n * LANES, 8):  # a cache line at a time
        prefetch(<const lanes*>(<const double*>at + i))
    return at + n

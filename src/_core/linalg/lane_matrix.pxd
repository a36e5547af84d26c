# Linear algebra on row-major matrices of lanes: each operation works on four matrices at once,
# usually those of a bundle's units.
#
# A stride is the distance between the starts of two rows. A normal's linear term is its precision
# times its mean.

from mktbayes_random cimport Stream
from rng.streams cimport fill_normal
from simd.lanes cimport ALL_LANES, LANES, both, lanes, less, mask_bits, prefetch, splat, sqrt_lanes
from simd.special cimport log_lanes


cdef enum Update:  # what a product does to its destination
    SET
    ADD
    SUBTRACT


cdef struct Operand:
    # A matrix as it is stored, or its transpose.
    # Element (i, k) is at data[i * row_step + k * inner_step].
    const lanes* data
    Py_ssize_t row_step
    Py_ssize_t inner_step


cdef inline Operand plain(const lanes* data, Py_ssize_t stride) noexcept nogil:
    return Operand(data, stride, 1)


cdef inline Operand transposed(const lanes* data, Py_ssize_t stride) noexcept nogil:
    return Operand(data, 1, stride)


cdef inline void clear_lanes(lanes* target, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        target[i] = splat(0.0)


cdef inline void copy_lanes(lanes* target, const lanes* source, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        target[i] = source[i]


cdef inline lanes dot_lanes(const lanes* a, const lanes* b, Py_ssize_t n) noexcept nogil:
    cdef lanes value = splat(0.0)
    cdef Py_ssize_t i
    for i in range(n):
        value = value + a[i] * b[i]
    return value


cdef inline lanes dot_unrolled(const lanes* a, const lanes* b, Py_ssize_t n) noexcept nogil:
    """As `dot_lanes`, but faster on long vectors: four partial sums run in parallel."""
    cdef lanes first = dot_lanes(a, b, n % 4), second = splat(0.0), third = second, fourth = second
    cdef Py_ssize_t i
    for i in range(n % 4, n, 4):
        first = first + a[i] * b[i]
        second = second + a[i + 1] * b[i + 1]
        third = third + a[i + 2] * b[i + 2]
        fourth = fourth + a[i + 3] * b[i + 3]
    return (first + second) + (third + fourth)


cdef inline lanes weighted_sum(const lanes* a, const double* weights, Py_ssize_t n) noexcept nogil:
    cdef lanes value = splat(0.0)
    cdef Py_ssize_t i
    for i in range(n):
        value = value + a[i] * weights[i]
    return value


cdef inline void add_scaled_lanes(
    lanes* target, lanes weight, const lanes* source, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        target[i] = target[i] + weight * source[i]


cdef inline void add_outer(lanes* sums, lanes weight, const lanes* x, Py_ssize_t n) noexcept nogil:
    """Adds weight x x' to the lower triangle of the n x n `sums`."""
    cdef Py_ssize_t i
    for i in range(n):
        add_scaled_lanes(sums + i * n, weight * x[i], x, i + 1)


cdef inline void store_three(
    Update update, lanes* c, Py_ssize_t step, lanes first, lanes second, lanes third
) noexcept nogil:
    if update == SUBTRACT:
        first, second, third = c[0] - first, c[step] - second, c[2 * step] - third
    elif update == ADD:
        first, second, third = c[0] + first, c[step] + second, c[2 * step] + third
    c[0] = first
    c[step] = second
    c[2 * step] = third


cdef inline void product_tile(
    Update update, lanes* c, Py_ssize_t c_stride, const lanes* a, Py_ssize_t row_step,
    Py_ssize_t inner_step, const lanes* b, Py_ssize_t b_stride, Py_ssize_t inner,
) noexcept nogil:
    """A 3 x 3 tile of a product. Nine sums in registers keep both multiply-add units busy."""
    cdef lanes zero = splat(0.0), a_value
    cdef lanes c00 = zero, c01 = zero, c02 = zero
    cdef lanes c10 = zero, c11 = zero, c12 = zero
    cdef lanes c20 = zero, c21 = zero, c22 = zero
    cdef Py_ssize_t _k
    for _k in range(inner):
        a_value = a[0]
        c00, c01, c02 = c00 + a_value * b[0], c01 + a_value * b[1], c02 + a_value * b[2]
        a_value = a[row_step]
        c10, c11, c12 = c10 + a_value * b[0], c11 + a_value * b[1], c12 + a_value * b[2]
        a_value = a[2 * row_step]
        c20, c21, c22 = c20 + a_value * b[0], c21 + a_value * b[1], c22 + a_value * b[2]
        a += inner_step
        b += b_stride
    store_three(update, c, 1, c00, c01, c02)
    store_three(update, c + c_stride, 1, c10, c11, c12)
    store_three(update, c + 2 * c_stride, 1, c20, c21, c22)


cdef inline void product_strip(
    Update update, lanes* c, Py_ssize_t c_step, const lanes* three, Py_ssize_t row_step,
    Py_ssize_t inner_step, const lanes* one, Py_ssize_t one_step, Py_ssize_t inner,
) noexcept nogil:
    """Three elements of a product, at an edge that tiles miss: three vectors times one."""
    cdef lanes c0 = splat(0.0), c1 = splat(0.0), c2 = splat(0.0)
    cdef Py_ssize_t _k
    for _k in range(inner):
        c0 = c0 + one[0] * three[0]
        c1 = c1 + one[0] * three[row_step]
        c2 = c2 + one[0] * three[2 * row_step]
        three += inner_step
        one += one_step
    store_three(update, c, c_step, c0, c1, c2)


cdef inline void product_band(
    Update update, lanes* c, Py_ssize_t c_stride, Operand a, const lanes* b, Py_ssize_t b_stride,
    Py_ssize_t rows, Py_ssize_t columns, Py_ssize_t inner, Py_ssize_t band,
) noexcept nogil:
    """As `product`, but in row i only the columns up to i + band are sure to be updated.

    With a band of zero, that is the lower triangle. Elements beyond it may or may not change.
    """
    cdef Py_ssize_t i = 0, j, k, end
    cdef const lanes* a_row
    cdef lanes* row
    cdef lanes value
    while i + 3 <= rows:
        a_row, row = a.data + i * a.row_step, c + i * c_stride
        end, j = min(columns, i + 3 + band), 0
        while j + 3 <= end:
            product_tile(
                update, row + j, c_stride, a_row, a.row_step, a.inner_step, b + j, b_stride, inner
            )
            j += 3
        for j in range(j, end):
            product_strip(
                update, row + j, c_stride, a_row, a.row_step, a.inner_step, b + j, b_stride, inner
            )
        i += 3
    for i in range(i, rows):
        a_row, row = a.data + i * a.row_step, c + i * c_stride
        end, j = min(columns, i + 1 + band), 0
        while j + 3 <= end:
            product_strip(update, row + j, 1, b + j, 1, b_stride, a_row, a.inner_step, inner)
            j += 3
        for j in range(j, end):
            value = splat(0.0)
            for k in range(inner):
                value = value + a_row[k * a.inner_step] * b[k * b_stride + j]
            if update == SUBTRACT:
                value = row[j] - value
            elif update == ADD:
                value = row[j] + value
            row[j] = value


cdef inline void product(
    Update update, lanes* c, Py_ssize_t c_stride, Operand a, const lanes* b, Py_ssize_t b_stride,
    Py_ssize_t rows, Py_ssize_t columns, Py_ssize_t inner,
) noexcept nogil:
    """Updates c (rows x columns) with a (rows x inner) times b (inner x columns)."""
    product_band(update, c, c_stride, a, b, b_stride, rows, columns, inner, columns)


cdef inline void add_two_row_product(
    lanes* c, Py_ssize_t c_stride, const lanes* a, Py_ssize_t a_stride, Operand b,
    Py_ssize_t columns, Py_ssize_t inner, Py_ssize_t ahead,
) noexcept nogil:
    """Adds a (2 x inner) times b' to c (2 x columns), for a b that is not in the cache.

    As it reads each element of b, it prefetches the one that lies `ahead` places further on.
    """
    cdef Py_ssize_t row_step = b.row_step, j, k
    cdef const lanes* x
    cdef lanes c00, c01, c02, c10, c11, c12, top, bottom
    for j in range(0, columns - 2, 3):
        c00 = c01 = c02 = c10 = c11 = c12 = splat(0.0)
        x = b.data + j * row_step
        for k in range(inner):
            top, bottom = a[k], a[a_stride + k]
            prefetch(x + ahead)
            prefetch(x + ahead + row_step)
            prefetch(x + ahead + 2 * row_step)
            c00, c01, c02 = c00 + top * x[0], c01 + top * x[row_step], c02 + top * x[2 * row_step]
            c10, c11 = c10 + bottom * x[0], c11 + bottom * x[row_step]
            c12 = c12 + bottom * x[2 * row_step]
            x += b.inner_step
        store_three(ADD, c + j, 1, c00, c01, c02)
        store_three(ADD, c + c_stride + j, 1, c10, c11, c12)
    for j in range(columns - columns % 3, columns):
        c00, c10, x = c[j], c[c_stride + j], b.data + j * row_step
        for k in range(inner):
            prefetch(x + ahead)
            c00, c10 = c00 + a[k] * x[0], c10 + a[a_stride + k] * x[0]
            x += b.inner_step
        c[j], c[c_stride + j] = c00, c10


cdef inline int cholesky_and_solve(lanes* a, Py_ssize_t n, Py_ssize_t width) noexcept nogil:
    """Turns [P | B], n x width, into [U | U^-T B], where U is upper triangular and U'U = P.

    U's diagonal is stored inverted. Returns the lanes, as bits, whose P is not positive definite.
    """
    cdef Py_ssize_t first = 0, i, k, rows
    cdef lanes* row
    cdef lanes pivot
    cdef int good = ALL_LANES
    while first < n:
        rows = min(3, n - first)
        product(
            SUBTRACT, a + first * width + first, width, transposed(a + first, width),
            a + first, width, rows, width - first, first,
        )
        for i in range(first, first + rows):
            row = a + i * width
            for k in range(first, i):
                add_scaled_lanes(row + i, -a[k * width + i], a + k * width + i, width - i)
            good &= mask_bits(less(splat(0.0), row[i]))
            pivot = splat(1.0) / sqrt_lanes(row[i])
            row[i] = pivot
            for k in range(i + 1, width):
                row[k] = row[k] * pivot
        first += rows
    return good ^ ALL_LANES


cdef inline void solve_upper(
    const lanes* upper, lanes* x, Py_ssize_t n, Py_ssize_t width
) noexcept nogil:
    """x <- U^-1 x, for the n x n factor from `cholesky_and_solve`, with rows `width` apart."""
    cdef const lanes* diagonal
    cdef Py_ssize_t i
    for i in range(n - 1, -1, -1):
        diagonal = upper + i * (width + 1)
        x[i] = (x[i] - dot_unrolled(diagonal + 1, x + i + 1, n - i - 1)) * diagonal[0]


cdef inline void solve_upper_transposed(const lanes* upper, lanes* x, Py_ssize_t n) noexcept nogil:
    """x <- U^-T x, for such a factor with rows n apart."""
    cdef Py_ssize_t i
    for i in range(n):
        x[i] = x[i] * upper[i * n + i]
        add_scaled_lanes(x + i + 1, -x[i], upper + i * n + i + 1, n - i - 1)


cdef inline lanes invert_lanes(
    lanes* a, Py_ssize_t n, lanes* half_log_det, lanes* work
) noexcept nogil:
    """Inverts in place, and writes half the log determinant of the original matrix. work: 2 n^2.

    Returns the mask of the lanes whose matrix was positive definite.
    """
    cdef lanes good = less(splat(0.0), splat(1.0)), pivot
    cdef Py_ssize_t i
    for i in range(n):
        copy_lanes(work + 2 * n * i, a + i * n, n)
        clear_lanes(work + 2 * n * i + n, n)
        work[2 * n * i + n + i] = splat(1.0)
    cholesky_and_solve(work, n, 2 * n)
    half_log_det[0] = splat(0.0)
    for i in range(n):
        pivot = work[2 * n * i + i]
        good = both(good, both(less(splat(0.0), pivot), less(pivot, splat(1e300))))
        half_log_det[0] = half_log_det[0] - log_lanes(pivot)
    product(SET, a, n, transposed(work + n, 2 * n), work + n, 2 * n, n, n, n)
    return good


cdef inline void draw_from_factored(
    Stream* stream, const lanes* system, Py_ssize_t n, Py_ssize_t width, lanes* out
) noexcept nogil:
    """A normal draw, given `cholesky_and_solve`'s result for [precision | ... | linear term]."""
    cdef Py_ssize_t i
    fill_normal(stream, <double*>out, n * LANES)
    for i in range(n):
        out[i] = out[i] + system[(i + 1) * width - 1]
    solve_upper(system, out, n, width)


cdef inline void draw_from_cholesky(
    Stream* stream, const lanes* upper, lanes* x, lanes present, lanes* noise, Py_ssize_t n
) noexcept nogil:
    """Replaces the linear term x with a draw from the normal of precision U'U.

    `present` is one in a lane that has a unit, and zero in one that should get no noise. `noise` is
    scratch of length n.
    """
    solve_upper_transposed(upper, x, n)
    fill_normal(stream, <double*>noise, n * LANES)
    add_scaled_lanes(x, present, noise, n)
    solve_upper(upper, x, n, n)

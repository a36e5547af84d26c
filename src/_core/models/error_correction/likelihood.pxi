# A market's likelihood as a function of its effects, given its dynamics.
#
# The error is linear in the immediate and the long-run effects together, so the log likelihood is
#
#     linear_term' effects - effects' precision effects / 2 + a constant.
#
# As in seemingly unrelated regressions (Zellner 1962), the precision is a submatrix of a Kronecker
# product: `weight` times `gram`. The first week adds a second such product.

cdef void find_weight(const Bundle* bundle, const lanes* precision, lanes* out) noexcept nogil:
    """Writes [I, adjustment]' precision [I, adjustment], given the errors' precision.

    An immediate effect enters the error directly, and a long-run effect through the adjustment.
    """
    cdef Py_ssize_t n = bundle.n_brands, i
    for i in range(n):
        copy_lanes(out + 2 * n * i, precision + i * n, n)
    product(SET, out + n, 2 * n, plain(precision, n), bundle.adjustment, n, n, n, n)
    product(SET, out + 2 * n * n, 2 * n, transposed(bundle.adjustment, n), out, 2 * n, n, 2 * n, n)


cdef inline void find_precision_row(
    const Chain* chain, const Bundle* bundle, Py_ssize_t effect, lanes* out
) noexcept nogil:
    """Writes one effect's row of the likelihood's precision."""
    cdef Py_ssize_t column = bundle.column_of[effect], n = bundle.n_effects, j
    cdef Py_ssize_t row = 2 * bundle.n_brands * bundle.row_of[effect]
    cdef const lanes* gram = bundle.gram + column * bundle.n_columns
    cdef const lanes* weight = bundle.weight + row
    cdef const lanes* first_weight = bundle.first_weight + row
    cdef const lanes* first_week = bundle.first_week
    cdef const int32_t* column_of = bundle.column_of
    cdef const int32_t* row_of = bundle.row_of
    cdef lanes first_value = first_week[column]
    if chain.uses_first_week:
        for j in range(n):
            out[j] = (
                gram[column_of[j]] * weight[row_of[j]]
                + first_value * first_week[column_of[j]] * first_weight[row_of[j]]
            )
    else:
        for j in range(n):
            out[j] = gram[column_of[j]] * weight[row_of[j]]


cdef void find_linear_term(const Chain* chain, Bundle* bundle, lanes* work) noexcept nogil:
    """Sets `bundle.linear_term`: the log likelihood's gradient where all effects are zero."""
    cdef Py_ssize_t n = bundle.n_brands, columns = bundle.n_columns, effect, column, row, i
    cdef lanes* maps = work
    cdef lanes* products = maps + 2 * n * columns  # error x column
    cdef lanes* first_error = products + n * columns
    cdef lanes total
    find_residual_maps(bundle, maps, False)
    subtract_correction(bundle.adjustment, maps, n, columns)
    product(SET, products, columns, plain(maps, columns), bundle.gram, columns, n, columns, columns)
    for i in range(n):
        first_error[i] = dot_lanes(maps + i * columns, bundle.first_week, columns)
    for effect in range(bundle.n_effects):
        column, row = bundle.column_of[effect], 2 * n * bundle.row_of[effect]
        total = splat(0.0)
        if chain.uses_first_week:
            total = bundle.first_week[column] * dot_lanes(bundle.first_weight + row, first_error, n)
        for i in range(n):
            total = total + bundle.weight[row + i] * products[i * columns + column]
        bundle.linear_term[effect] = total

# A week's error as a linear map of its columns, so that sums over weeks need only cross-products.
#
#     net change     = change in log sales - seasonal terms - immediate effects * change in x
#     disequilibrium = last log sales - long-run effects * last x
#     error          = net change - adjustment * disequilibrium

cdef void find_residual_maps(const Bundle* bundle, lanes* out, bint with_effects) noexcept nogil:
    """Writes (2 brands) x column: the map to the net change, above that to the disequilibrium.

    Unless `with_effects`, all effects are taken as zero.
    """
    cdef Py_ssize_t n = bundle.n_brands, columns = bundle.n_columns, seasons = bundle.n_seasons
    cdef Py_ssize_t i, j
    clear_lanes(out, 2 * n * columns)
    for i in range(2 * n):
        out[i * columns + i] = splat(1.0)
    for i in range(n):
        for j in range(seasons):
            out[(i + 1) * columns - seasons + j] = -bundle.seasonal[i * seasons + j]
    # A long-run effect keeps its sign, because the lagged predictors' columns are negated.
    for i in range(bundle.n_effects if with_effects else 0):
        out[bundle.row_of[i] * columns + bundle.column_of[i]] = bundle.effects[i] * (
            -1.0 if bundle.row_of[i] < n else 1.0
        )


cdef inline void subtract_correction(
    const lanes* adjustment, lanes* stacked, Py_ssize_t n, Py_ssize_t columns
) noexcept nogil:
    """`stacked` has n rows for the net change above n for the disequilibrium.

    Replaces the first n with the rows for the error.
    """
    product(
        SUBTRACT, stacked, columns, plain(adjustment, n), stacked + n * columns, columns, n,
        columns, n,
    )

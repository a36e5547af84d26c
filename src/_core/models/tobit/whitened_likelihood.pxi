# For step 4: a bundle's normal likelihood in its coefficients, with the missing errors integrated
# out. It is used when the designs' cross-products are not precomputed.
#
# This is generalised least squares. Each occasion's responses and design are multiplied by its
# pattern's whitener (the inverse of the Cholesky factor of its observed errors' covariance), which
# leaves independent errors of variance one. The likelihood is the cross-products of those rows.
#
# A row's columns are: response, selection intercepts, selection terms, outcome intercepts, outcome
# terms. The whitener is lower triangular and the utilities come first, so the utilities' whitened
# rows are zero in the outcome's columns, and those are skipped.

cdef Py_ssize_t whitened_work(const Chain* chain) noexcept nogil:
    cdef Py_ssize_t size = chain.data.equations, width = chain.level.n_coef + 1
    return width * width + size * size + 2 * CHUNK * chain.data.stores * width


cdef void find_whitened_likelihood(
    Chain* chain, Py_ssize_t bundle, lanes* out, lanes* work
) noexcept nogil:
    """out: coef x (coef + 1), the precision and then the linear term."""
    cdef const Data* data = &chain.data
    cdef Py_ssize_t n = chain.level.n_coef, width = n + 1, i, j, row, column
    cdef Py_ssize_t step = data.first_step[bundle], end = data.first_step[bundle + 1]
    # Short chunks for wide designs, whose whitened rows would not stay in cache.
    cdef Py_ssize_t steps = CHUNK if width < 24 else CHUNK // 2
    cdef lanes* gram = work
    clear_lanes(gram, width * width)
    while step < end:
        add_whitened_rows(chain, step, min(steps, end - step), gram, gram + width * width)
        step += steps
    for i in range(n):
        row = 1 + data.column_of[i]
        for j in range(n):
            column = 1 + data.column_of[j]
            out[i * width + j] = gram[max(row, column) * width + min(row, column)]
        out[i * width + n] = gram[row * width]


cdef void add_whitened_rows(
    Chain* chain, Py_ssize_t first, Py_ssize_t steps, lanes* gram, lanes* work
) noexcept nogil:
    """Adds the cross-products of some steps' whitened rows to the lower triangle of `gram`.

    Also copies those steps' utilities back to the state.
    """
    cdef const Data* data = &chain.data
    cdef Py_ssize_t width = chain.level.n_coef + 1, size = data.equations, stores = data.stores
    cdef Py_ssize_t utility_width = 1 + stores + data.selection_terms, area = size * size
    cdef Py_ssize_t step, i, j, visits, n_outcome_rows = 0
    cdef lanes* whitener = work
    cdef lanes* utility_rows = whitener + area
    cdef lanes* outcome_rows = utility_rows + CHUNK * stores * width
    cdef double* table = chain.pattern_whitener
    cdef const int32_t* p
    cdef LanePointers whiteners
    for step in range(first, first + steps):
        ungroup_step(chain, step, True)
        visits, p = visits_in(data, step), data.pattern + step * LANES
        for i in range(LANES):
            whiteners.at[i] = table + p[i] * area
        for i in range(stores + visits):
            for j in range(stores + visits):
                whitener[i * size + j] = gather(whiteners, i * size + j)
        whiten(chain, step, whitener, stores, 0, utility_rows + (step - first) * stores * width)
        whiten(
            chain, step, whitener + stores * size, visits, visits,
            outcome_rows + n_outcome_rows * width,
        )
        n_outcome_rows += visits
    product_band(
        ADD, gram, width, transposed(utility_rows, width), utility_rows, width,
        utility_width, utility_width, steps * stores, 0,
    )
    if n_outcome_rows:
        product_band(
            ADD, gram, width, transposed(outcome_rows, width), outcome_rows, width,
            width, width, n_outcome_rows, 0,
        )


cdef inline void whiten(
    const Chain* chain, Py_ssize_t step, const lanes* whitener, Py_ssize_t rows, Py_ssize_t visits,
    lanes* out,
) noexcept nogil:
    """Applies `rows` rows of a whitener to the utilities and the first `visits` outcomes."""
    cdef const Data* data = &chain.data
    cdef Py_ssize_t width = chain.level.n_coef + 1, size = data.equations, stores = data.stores
    cdef Py_ssize_t terms = data.selection_terms, columns = data.outcome_columns, i, j
    cdef Py_ssize_t outcome_row = data.first_outcome_row[step]
    cdef Operand design = selection_rows(data, step)
    for i in range(rows):
        out[i * width] = dot_lanes(
            whitener + i * size, chain.utility + step * stores, stores
        ) + dot_lanes(whitener + i * size + stores, data.outcome + outcome_row, visits)
        for j in range(stores):
            out[i * width + 1 + j] = whitener[i * size + j]
    product(
        SET, out + 1 + stores, width, plain(whitener, size),
        design.data, design.row_step, rows, terms, stores,
    )
    if visits:
        product(
            SET, out + 1 + stores + terms, width, plain(whitener + stores, size),
            data.outcome_design + outcome_row * columns, columns, rows, columns, visits,
        )

# A bundle's Gaussian likelihood in its coefficients, with the unseen errors integrated out: the
# cross-products of its whitened rows. It serves units with too few occasions to be worth a table.
#
# A row's columns run: response, selection intercepts, selection terms, outcome intercepts, outcome
# terms. An occasion is whitened utilities first, so their rows end with the selection terms.

cdef Py_ssize_t whitened_work(const Chain* chain) noexcept nogil:
    cdef Py_ssize_t size = chain.data.equations, width = chain.level.n_coef + 1
    return width * width + size * size + 2 * CHUNK * chain.data.stores * width


cdef void find_whitened_likelihood(
    Chain* chain, Py_ssize_t bundle, lanes* out, lanes* work
) noexcept nogil:
    """out: coef x (coef + 1), the precision and then the shift."""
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
    cdef const Data* data = &chain.data
    cdef Py_ssize_t width = chain.level.n_coef + 1, size = data.equations, stores = data.stores
    cdef Py_ssize_t half = 1 + stores + data.selection_terms, area = size * size
    cdef Py_ssize_t step, i, j, visits, n_outcome_rows = 0
    cdef lanes* whitener = work
    cdef lanes* utility_rows = whitener + area
    cdef lanes* outcome_rows = utility_rows + CHUNK * stores * width
    cdef double* table = chain.pattern_whitener
    cdef const int32_t* p
    cdef Lookup entry
    for step in range(first, first + steps):
        unfile_step(chain, step)
        visits, p = visits_in(data, step), data.pattern + step * LANES
        entry = Lookup(
            table + p[0] * area, table + p[1] * area, table + p[2] * area, table + p[3] * area
        )
        for i in range(stores + visits):
            for j in range(stores + visits):
                whitener[i * size + j] = gather(entry, i * size + j)
        whiten(chain, step, whitener, stores, 0, utility_rows + (step - first) * stores * width)
        whiten(
            chain, step, whitener + stores * size, visits, visits,
            outcome_rows + n_outcome_rows * width,
        )
        n_outcome_rows += visits
    product_band(
        ADD, gram, width, transposed(utility_rows, width), utility_rows, width,
        half, half, steps * stores, 0,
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
    """Applies some rows of the whitener, which reach the utilities and the first `visits` slots."""
    cdef const Data* data = &chain.data
    cdef Py_ssize_t width = chain.level.n_coef + 1, size = data.equations, stores = data.stores
    cdef Py_ssize_t terms = data.selection_terms, columns = data.outcome_columns, i, j
    cdef Py_ssize_t slot = data.first_slot[step]
    cdef Operand design = selection_rows(data, step)
    for i in range(rows):
        out[i * width] = dot_lanes(
            whitener + i * size, chain.utility + step * stores, stores
        ) + dot_lanes(whitener + i * size + stores, data.outcome + slot, visits)
        for j in range(stores):
            out[i * width + 1 + j] = whitener[i * size + j]
    product(
        SET, out + 1 + stores, width, plain(whitener, size),
        design.data, design.across, rows, terms, stores,
    )
    if visits:
        product(
            SET, out + 1 + stores + terms, width, plain(whitener + stores, size),
            data.outcome_design + slot * columns, columns, rows, columns, visits,
        )

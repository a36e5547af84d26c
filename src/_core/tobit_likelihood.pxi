# A bundle's Gaussian likelihood in its coefficients: the cross-products of its whitened rows.
#
# A row's columns run: response, selection intercepts, selection terms, outcome intercepts, outcome
# terms. An occasion is whitened utilities first. So where every store has a row, the utilities'
# part is the same whatever was visited, and comes from cross-products made once.

cdef Py_ssize_t likelihood_work(const Chain* chain) noexcept nogil:
    cdef Py_ssize_t size = chain.data.equations
    return size * (size + 1) + 2 * CHUNK * chain.data.stores * (chain.level.n_coef + 1)


cdef void find_likelihood(Chain* chain, Py_ssize_t bundle, lanes* out, lanes* work) noexcept nogil:
    """out: columns x columns, of which the lower triangle is set."""
    cdef const Data* data = &chain.data
    cdef Py_ssize_t width = chain.level.n_coef + 1
    cdef Py_ssize_t step = data.first_step[bundle], end = data.first_step[bundle + 1]
    # Short chunks for wide designs, whose whitened rows would not stay in cache.
    cdef Py_ssize_t steps = CHUNK if width < 24 else CHUNK // 2
    clear_lanes(out, width * width)
    while step < end:
        add_whitened_rows(chain, step, min(steps, end - step), out, work)
        step += steps
    if data.tabulated:
        add_tabulated_utilities(chain, bundle, out, work)


cdef void add_tabulated_utilities(
    Chain* chain, Py_ssize_t bundle, lanes* out, lanes* work
) noexcept nogil:
    """All of the tabulated steps' utilities but the response's products with the terms."""
    cdef const Data* data = &chain.data
    cdef Py_ssize_t stores = data.stores, terms = data.selection_terms, step, i, j
    cdef Py_ssize_t width = chain.level.n_coef + 1, pairs = stores * (stores + 1) // 2
    cdef const lanes* precision = chain.utility_precision
    cdef const lanes* products = data.term_products + bundle * pairs * (terms * (terms + 1) // 2)
    cdef lanes* sums = work
    cdef lanes* packed = sums + stores
    cdef lanes* corner = out + width + 1
    clear_lanes(sums, stores)
    for step in range(data.first_step[bundle], data.first_step[bundle + 1]):
        if data.is_tabulated[step]:
            add_scaled_lanes(sums, splat(1.0), chain.utility + step * stores, stores)
    product(ADD, out + width, width, plain(precision, stores), sums, 1, stores, 1, stores)

    for i in range(stores):
        add_scaled_lanes(corner + i * width, data.occasions[bundle], precision + i * stores, i + 1)
        for j in range(i + 1):
            packed[i * (i + 1) // 2 + j] = precision[i * stores + j]
    corner += stores * width
    product(
        ADD, corner, width, plain(data.term_sums + bundle * terms * stores, stores), precision,
        stores, terms, stores, stores,
    )
    for i in range(terms):
        product(
            ADD, corner + i * width + stores, 1, plain(products, pairs), packed, 1, i + 1, 1, pairs
        )
        products += (i + 1) * pairs


cdef void add_whitened_rows(
    Chain* chain, Py_ssize_t first, Py_ssize_t steps, lanes* out, lanes* work
) noexcept nogil:
    cdef const Data* data = &chain.data
    cdef Py_ssize_t width = chain.level.n_coef + 1, size = data.equations, stores = data.stores
    cdef Py_ssize_t terms = data.selection_terms, half = 1 + stores + terms
    cdef Py_ssize_t step, i, j, visits, n_utility_rows = 0, n_outcome_rows = 0
    cdef lanes* whitener = work
    cdef lanes* weighted = whitener + size * size
    cdef lanes* utility_rows = weighted + size
    cdef lanes* outcome_rows = utility_rows + CHUNK * stores * width
    cdef const lanes* utility
    cdef const lanes* design
    cdef Lookup entry
    for step in range(first, first + steps):
        visits, utility = visits_in(data, step), chain.utility + step * stores
        design = data.selection_design + step * stores * terms
        if step == first or data.run_length[step - 1] == 1:
            entry = look_up(chain.pattern_whitener, size * size, data.pattern + step * LANES)
            for i in range(stores if data.is_tabulated[step] else 0, stores + visits):
                for j in range(stores + visits):
                    whitener[i * size + j] = gather(entry, i * size + j)
        if not data.is_tabulated[step]:
            whiten(chain, step, whitener, stores, 0, utility_rows + n_utility_rows * width)
            n_utility_rows += stores
        elif terms:
            product(
                SET, weighted, 1, plain(chain.utility_precision, stores), utility, 1,
                stores, 1, stores,
            )
            product(
                ADD, out + (1 + stores) * width, width, transposed(design, terms), weighted, 1,
                terms, 1, stores,
            )
        whiten(
            chain, step, whitener + stores * size, visits, visits,
            outcome_rows + n_outcome_rows * width,
        )
        n_outcome_rows += visits

    if n_utility_rows:
        product_band(
            ADD, out, width, transposed(utility_rows, width), utility_rows, width,
            half, half, n_utility_rows, 0,
        )
    if n_outcome_rows:
        add_gram_and_fetch(
            out, outcome_rows, width, n_outcome_rows,
            data.selection_design + (first + steps) * stores * terms, steps * stores * terms,
            data.outcome_design + data.first_slot[first + steps] * data.outcome_columns,
            n_outcome_rows * data.outcome_columns,
        )


cdef inline void add_gram_and_fetch(
    lanes* out, const lanes* rows, Py_ssize_t width, Py_ssize_t n_rows,
    const lanes* one, Py_ssize_t n_one, const lanes* other, Py_ssize_t n_other,
) noexcept nogil:
    """Adds rows'rows to out, in tiles, and between them fetches the two runs that come next."""
    cdef Py_ssize_t i, j, tiles = (width // 3) * (width // 3 + 1) // 2 + 1
    cdef Py_ssize_t spare = width % 3
    for i in range(spare, width, 3):
        for j in range(spare, i + 1, 3):
            product_tile(
                ADD, out + i * width + j, width, rows + i, 1, width, rows + j, width, n_rows
            )
            one = prefetch_run(one, n_one // tiles + 1)
            other = prefetch_run(other, n_other // tiles + 1)
    product(ADD, out, width, transposed(rows, width), rows, width, width, spare, n_rows)


cdef inline void whiten(
    const Chain* chain, Py_ssize_t step, const lanes* whitener, Py_ssize_t rows, Py_ssize_t visits,
    lanes* out,
) noexcept nogil:
    """Applies some rows of the whitener, which reach the utilities and the first `visits` slots."""
    cdef const Data* data = &chain.data
    cdef Py_ssize_t width = chain.level.n_coef + 1, size = data.equations, stores = data.stores
    cdef Py_ssize_t terms = data.selection_terms, columns = data.outcome_columns, i, j
    cdef Py_ssize_t slot = data.first_slot[step]
    for i in range(rows):
        out[i * width] = dot_lanes(
            whitener + i * size, chain.utility + step * stores, stores
        ) + dot_lanes(whitener + i * size + stores, data.outcome + slot, visits)
        for j in range(stores):
            out[i * width + 1 + j] = whitener[i * size + j]
    product(
        SET, out + 1 + stores, width, plain(whitener, size),
        data.selection_design + step * stores * terms, terms, rows, terms, stores,
    )
    if visits:
        product(
            SET, out + 1 + stores + terms, width, plain(whitener + stores, size),
            data.outcome_design + slot * columns, columns, rows, columns, visits,
        )

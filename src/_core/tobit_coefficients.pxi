# The coefficients, given the utilities and the error covariance, with the unseen outcomes
# integrated out: first the population's, with the households integrated out too, then theirs.
#
# Design columns run: selection intercepts, selection terms, outcome intercepts, outcome terms.

cdef Py_ssize_t coefficient_work(const Chain* chain) noexcept nogil:
    cdef Py_ssize_t n = chain.level.n_coef, size = chain.data.equations
    return (
        chain.level.n_population * (chain.level.n_population + 1) + 4 * n * (n + 1)
        + size * (size + 2) + CHUNK * chain.data.stores * (2 * n + 2)
    )


cdef bint draw_coefficients(Chain* chain) noexcept nogil:
    cdef Py_ssize_t block
    for block in prange(chain.data.blocks, num_threads=chain.threads, schedule="dynamic"):
        integrate_block(chain, block, chain.scratch[threadid()].wide)
    if not check_blocks(chain, "integrating out the unit's coefficients"):
        return False
    if not draw_population(chain.streams, &chain.level, chain.block_totals, chain.data.blocks):
        return fail(chain, "drawing the population's coefficients")
    if chain.level.n_random:
        for block in prange(chain.data.blocks, num_threads=chain.threads, schedule="dynamic"):
            draw_block_deviations(chain, block, chain.scratch[threadid()].wide)
    return True


cdef void draw_block_deviations(Chain* chain, Py_ssize_t block, lanes* work) noexcept nogil:
    cdef Py_ssize_t bundle
    for bundle in range(chain.data.first_bundle[block], chain.data.first_bundle[block + 1]):
        draw_deviations(chain.streams + 1 + block, &chain.level, bundle, work)


cdef void integrate_block(Chain* chain, Py_ssize_t block, lanes* work) noexcept nogil:
    cdef const Data* data = &chain.data
    cdef Py_ssize_t n = chain.level.n_coef, bundle, i, j, row, column
    cdef Py_ssize_t size = chain.level.n_population * (chain.level.n_population + 1)
    cdef lanes* sums = work
    cdef lanes* by_column = sums + size
    cdef lanes* likelihood = by_column + n * (n + 1)
    cdef int failed
    work = likelihood + n * (n + 1)
    clear_lanes(sums, size)
    chain.block_failure[block] = -1
    for bundle in range(data.first_bundle[block], data.first_bundle[block + 1]):
        find_likelihood(chain, bundle, by_column, work)
        for i in range(n):
            row = data.column_of[i]
            for j in range(n):
                column = data.column_of[j]
                likelihood[i * (n + 1) + j] = by_column[
                    max(row, column) * (n + 1) + min(row, column)
                ]
            likelihood[i * (n + 1) + n] = by_column[row * (n + 1) + n]
        failed = integrate_units(&chain.level, bundle, likelihood, sums, work)
        if failed:
            chain.block_failure[block] = bundle * LANES + first_lane(failed)
            return
    total_sums(&chain.level, sums, chain.block_totals + block * size)


cdef inline void gather_precision(const Chain* chain, Py_ssize_t step, lanes* out) noexcept nogil:
    cdef Py_ssize_t size = chain.data.equations, i, j
    cdef Lookup entry = look_up(
        chain.pattern_precision, size * size, chain.data.pattern + step * LANES
    )
    for i in range(chain.data.stores + visits_in(&chain.data, step)):
        for j in range(i + 1):
            out[i * size + j] = gather(entry, i * size + j)
            out[j * size + i] = out[i * size + j]


cdef void find_likelihood(Chain* chain, Py_ssize_t bundle, lanes* out, lanes* work) noexcept nogil:
    """A bundle's X'QX (lower triangle) and X'Qy (last column), with Q each occasion's precision."""
    cdef const Data* data = &chain.data
    cdef Py_ssize_t n = chain.level.n_coef
    cdef Py_ssize_t step = data.first_step[bundle], end = data.first_step[bundle + 1]
    # Short chunks for wide designs, whose weighted copies would not stay in cache.
    cdef Py_ssize_t steps = CHUNK if n < 24 else CHUNK // 4
    clear_lanes(out, n * (n + 1))
    if n == data.stores:
        add_intercepts_alone(chain, step, end, out, work)
        return
    gather_precision(chain, step, work)
    while step < end:
        add_chunk(chain, step, min(steps, end - step), out, work)
        step += steps


cdef void add_intercepts_alone(
    Chain* chain, Py_ssize_t first, Py_ssize_t end, lanes* out, lanes* work
) noexcept nogil:
    """Without regressors, a run of occasions with one pattern acts through its sum."""
    cdef Py_ssize_t n = chain.data.stores, step, i
    cdef lanes* sums = work + n * n
    clear_lanes(sums, n)
    for step in range(first, end):
        add_scaled_lanes(sums, splat(1.0), chain.utility + step * n, n)
        if step + 1 == end or not repeats_patterns(&chain.data, step + 1):
            gather_precision(chain, step, work)
            product(ADD, out + n, n + 1, plain(work, n), sums, 1, n, 1, n)
            for i in range(n):
                add_scaled_lanes(out + i * (n + 1), splat(step + 1 - first), work + i * n, i + 1)
            clear_lanes(sums, n)
            first = step + 1


cdef void add_chunk(
    Chain* chain, Py_ssize_t first, Py_ssize_t steps, lanes* out, lanes* work
) noexcept nogil:
    """`work` starts with the precision of step `first`, or of the step before it."""
    cdef const Data* data = &chain.data
    cdef Py_ssize_t n = chain.level.n_coef, stride = n + 1, size = data.equations
    cdef Py_ssize_t stores = data.stores, terms = data.selection_terms
    cdef Py_ssize_t columns = data.outcome_columns, half = stores + terms
    cdef Py_ssize_t first_slot = data.first_slot[first], t, i, j, slot, visits
    cdef const lanes* selection_design = data.selection_design + first * stores * terms
    cdef const lanes* outcome_design = data.outcome_design + first_slot * columns
    cdef lanes* precision = work
    cdef lanes* response = precision + size * size
    cdef lanes* weighted = response + size
    # Q [X y]: the selection rows, on the selection terms alone, and then the outcome rows.
    cdef lanes* selection_rows = weighted + size
    cdef lanes* outcome_rows = selection_rows + CHUNK * stores * (terms + 1)
    cdef lanes* top
    cdef lanes* bottom

    for t in range(steps):
        slot, visits = data.first_slot[first + t] - first_slot, visits_in(data, first + t)
        top, bottom = selection_rows + t * stores * (terms + 1), outcome_rows + slot * stride
        if first + t and not repeats_patterns(data, first + t):
            gather_precision(chain, first + t, precision)
        for i in range(stores):
            response[i] = chain.utility[(first + t) * stores + i]
        for i in range(visits):
            response[stores + i] = data.outcome[first_slot + slot + i]
        product(
            SET, weighted, 1, plain(precision, size), response, 1,
            stores + visits, 1, stores + visits,
        )
        product(
            SET, top, terms + 1, plain(precision, size), selection_design + t * stores * terms,
            terms, stores, terms, stores,
        )
        product(
            SET, bottom + stores, stride, plain(precision + stores * size, size),
            selection_design + t * stores * terms, terms, visits, terms, stores,
        )
        product(
            SET, bottom + half, stride, plain(precision + stores * size + stores, size),
            outcome_design + slot * columns, columns, visits, columns, visits,
        )
        for i in range(visits):
            for j in range(stores):
                bottom[i * stride + j] = precision[(stores + i) * size + j]
            bottom[i * stride + n] = weighted[stores + i]
        for i in range(stores):
            top[i * (terms + 1) + terms] = weighted[i]
            out[i * stride + n] = out[i * stride + n] + weighted[i]
            for j in range(i + 1):
                out[i * stride + j] = out[i * stride + j] + precision[i * size + j]
            for j in range(terms):
                out[(stores + j) * stride + i] = (
                    out[(stores + j) * stride + i] + top[i * (terms + 1) + j]
                )

    cdef Py_ssize_t rows = steps * stores, slots = data.first_slot[first + steps] - first_slot
    cdef Operand selection = transposed(selection_design, terms)
    cdef Operand outcome = transposed(outcome_design, columns)
    top, bottom = out + stores * stride, out + half * stride
    product_band(
        ADD, top + stores, stride, selection, selection_rows, terms + 1, terms, terms, rows, 0
    )
    product(ADD, top + n, stride, selection, selection_rows + terms, terms + 1, terms, 1, rows)
    product_band(ADD, bottom, stride, outcome, outcome_rows, stride, columns, n, slots, half)
    product(ADD, bottom + n, stride, outcome, outcome_rows + n, stride, columns, 1, slots)

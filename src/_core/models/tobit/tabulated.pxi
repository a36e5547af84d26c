# A bundle's Gaussian likelihood in its coefficients, from cross-products made once.
#
# The unseen errors are filled in: the errors, not the outcomes, so that their rows of the design
# are zero. Every occasion then has the whole precision, which weighs the tabulated products. Only
# the score needs a pass over the designs.

cdef Py_ssize_t tabulated_work(const Chain* chain) noexcept nogil:
    cdef Py_ssize_t size = chain.data.equations
    return 2 * chain.data.columns + chain.level.n_coef + size * (3 * size + 2 * CHUNK + 2)


cdef bint weigh_residuals(Chain* chain) noexcept nogil:
    """Replaces each occasion's residuals with the whole precision times its completed errors."""
    cdef Py_ssize_t i
    if not find_precision(&chain.errors, chain.error_precision, chain.work):
        return False
    for i in range(chain.data.entries):
        chain.entry_weight[i] = chain.error_precision[chain.data.entry_pair[i]]
    return run_pass(&chain.runs, weigh_run, chain, 0) < 0


cdef int weigh_run(
    void* context, Py_ssize_t run, Stream* stream, lanes* _sums, lanes* work
) noexcept nogil:
    """That is the pattern's own precision times its residuals, and noise from the unseen."""
    cdef Chain* chain = <Chain*>context
    cdef const Data* data = &chain.data
    cdef Py_ssize_t size = data.equations, p = data.run_pattern[run], used = places_used(data, p)
    cdef Py_ssize_t group = data.run_start[run], width = data.width, count, i, j
    cdef const int32_t* equation = data.equation_at + p * size
    cdef const double* precision = chain.pattern_precision + p * size * size
    cdef lanes* weights = work  # residual or noise x place
    cdef lanes* noise = weights + size * size
    cdef lanes* seen = noise + CHUNK * size
    cdef Py_ssize_t* missing = <Py_ssize_t*>(seen + CHUNK * size)
    cdef double* line = <double*>missing + size
    cdef double* root = line + size
    cdef Py_ssize_t unseen = factor_unseen(chain, p, missing, root)
    cdef lanes* loading = <lanes*>(root + size * size)
    cdef lanes* residual
    if unseen < 0:
        return 1
    for j in range(used):
        for i in range(unseen):
            line[i] = (
                chain.error_precision[equation[j] * size + missing[i]] if equation[j] >= 0 else 0
            )
        solve_lower(root, line, unseen)
        for i in range(unseen):
            loading[i * used + j] = splat(line[i])
        for i in range(used):
            weights[i * used + j] = splat(precision[i * size + j])

    while group < data.run_start[run + 1]:
        count = min(CHUNK, data.run_start[run + 1] - group)
        residual = chain.filed + group * width + 1
        for i in range(count):
            copy_lanes(seen + i * used, residual + i * width, used)
            prefetch_range(residual + (i + CHUNK) * width, used * data.streaming)
        product(SET, residual, width, plain(seen, used), weights, used, count, used, used)
        if unseen:
            fill_normal(stream, <double*>noise, count * unseen * LANES)
            if group + count == data.first_group[p + 1]:  # the last group may have empty lanes
                for i in range((count - 1) * unseen, count * unseen):
                    noise[i] *= chain.filed[(group + count - 1) * width]  # zero in those
            product(ADD, residual, width, plain(noise, unseen), loading, used, count, used, unseen)
        group += count
    return 0


cdef void find_tabulated_likelihood(
    Chain* chain, Py_ssize_t bundle, lanes* out, lanes* work
) noexcept nogil:
    """out: coef x (coef + 1), the precision and then the shift."""
    cdef const Data* data = &chain.data
    cdef Py_ssize_t n = chain.level.n_coef, i, j, count
    cdef const int64_t* first = data.first_entry
    cdef const lanes* products = data.products + bundle * data.entries
    cdef lanes* score = work
    cdef lanes* coef = work + 2 * data.columns
    find_score(chain, bundle, score, coef)
    for i in range(n):
        for j in range(i + 1):
            count = first[1] - first[0]
            prefetch_range(products + first[0] + 3 * LANES_AHEAD, count)
            out[i * (n + 1) + j] = out[j * (n + 1) + i] = weighted_sum(
                products + first[0], chain.entry_weight + first[0], count
            )
            first += 1
    find_unit_coefficients(&chain.level, bundle, coef)
    for i in range(n):
        out[i * (n + 1) + n] = (
            score[data.column_of[i]] * data.factor[i] + dot_long(out + i * (n + 1), coef, n)
        )


cdef inline void find_score(
    Chain* chain, Py_ssize_t bundle, lanes* score, lanes* weights
) noexcept nogil:
    """score: by column, and as much again for the borrowed sums that a probit does not use.

    weights: one for each equation of a Tobit, and one that takes the lanes without a visit.
    """
    cdef const Data* data = &chain.data
    cdef Py_ssize_t stores = data.stores, terms = data.selection_terms, half = stores + terms
    cdef Py_ssize_t own = data.outcome_columns, step, slot, store, j, lane
    cdef double* borrowed = <double*>(weights + stores)
    cdef const lanes* design
    cdef lanes weighted
    cdef Lookup filed
    cdef Operand rows
    clear_lanes(score, 2 * data.columns)
    for step in range(data.first_step[bundle], data.first_step[bundle + 1]):
        filed = unfile_step(chain, step)
        for j in range(stores):
            weights[j], weights[stores + j] = gather(filed, j * LANES), splat(0.0)
        for j in range(visits_in(data, step)):
            slot = data.first_slot[step] + j
            design = data.outcome_design + slot * own
            prefetch_range(design + LANES_AHEAD, own)
            weighted = gather(filed, (stores + j) * LANES)
            add_scaled_lanes(score + 2 * half, weighted, design, own)
            for lane in range(LANES):
                store = data.store_at[slot * LANES + lane]
                borrowed[store * LANES + lane] = lane_of(weighted, lane)
        rows = selection_rows(data, step)
        add_streamed_pair(
            score + stores, half, weights, stores, transposed(rows.data, rows.across), terms,
            stores, LANES_AHEAD,
        )
        for j in range(stores):
            score[j] += weights[j]
            score[half + j] += weights[stores + j]

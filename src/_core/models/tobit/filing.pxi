# Between the two orders of the occasions. By unit, the lanes hold different coefficients. By
# pattern, they share one error covariance, and no step needs the designs.

cdef enum:
    LANES_AHEAD = 32  # a large design comes from main memory, and is asked for this early


cdef bint file_residuals(Chain* chain) noexcept nogil:
    cdef Py_ssize_t stores = chain.data.stores, s
    if not run_checked_pass(&chain.units, file_bundle, chain, 2 * stores, &chain.failure, "finding the residuals"):
        return False
    for s in range(stores):
        chain.mean_index[s] = chain.units.totals[s] / max(chain.units.totals[stores + s], 1)
    return True


cdef int file_bundle(
    void* context, Py_ssize_t bundle, Stream* _stream, lanes* sums, lanes* work
) noexcept nogil:
    """sums: each store's selection indices, and then its rows."""
    cdef Chain* chain = <Chain*>context
    cdef const Data* data = &chain.data
    cdef Py_ssize_t stores = data.stores, terms = data.selection_terms, half = stores + terms
    cdef Py_ssize_t own = data.outcome_columns, step, slot, visits, j, lane
    cdef lanes* coef = work  # padded: the borrowed index is found even where it is not used
    cdef lanes* index = coef + data.columns + half  # by store; then its borrowed one, and a zero
    cdef lanes* residual = index + 2 * stores + 1
    cdef const lanes* design
    cdef const lanes* utility
    cdef double* filed
    cdef lanes present, check = splat(0.0)
    find_unit_coefficients(&chain.level, bundle, residual)
    clear_lanes(coef, residual - coef)
    for j in range(chain.level.n_coef):
        coef[data.column_of[j]] = residual[j] * data.factor[j]

    for step in range(data.first_step[bundle], data.first_step[bundle + 1]):
        utility, slot = chain.utility + step * stores, data.first_slot[step]
        visits = visits_in(data, step)
        for j in range(stores):
            index[j], index[stores + j] = coef[j], coef[half + j]
        add_streamed_pair(
            index, stores, coef + stores, half, selection_rows(data, step), stores, terms,
            LANES_AHEAD,
        )
        for j in range(stores):
            present = abs_lanes(data.side[step * stores + j])
            residual[j] = utility[j] - present * index[j]
            sums[j] += present * index[j]
            sums[stores + j] += present
        for j in range(visits):
            design = data.outcome_design + (slot + j) * own
            prefetch_range(design + LANES_AHEAD, own)
            residual[stores + j] = (
                data.outcome[slot + j] - dot_long(design, coef + data.columns - own, own)
            )
            if data.borrows:
                residual[stores + j] -= pick(index + stores, data.store_at + (slot + j) * LANES)
        for j in range(stores + visits):
            check += abs_lanes(residual[j])
        for lane in range(LANES):
            if data.pattern[step * LANES + lane]:
                filed = <double*>chain.filed + data.filed_at[step * LANES + lane]
                fetch_next_group(chain, data.filed_at[step * LANES + lane])
                filed[0] = 1
                for j in range(stores + visits):
                    filed[(1 + j) * LANES] = (<const double*>(residual + j))[lane]
                filed += (1 + data.equations) * LANES
                for j in range(stores):
                    filed[j * LANES] = (<const double*>(utility + j))[lane]
    return 15 ^ mask_bits(less(check, splat(INFINITY)))


cdef inline lanes pick(const lanes* values, const int32_t* at) noexcept nogil:
    """Each lane from its own place."""
    cdef const double* flat = <const double*>values
    return pack(
        flat[at[0] * LANES], flat[at[1] * LANES + 1], flat[at[2] * LANES + 2],
        flat[at[3] * LANES + 3],
    )


cdef inline void fetch_next_group(const Chain* chain, int64_t at) noexcept nogil:
    """Each pattern's groups are met in order, but there are too many for the processor to track."""
    if chain.data.streaming and at % LANES == 0:
        prefetch_range(chain.filed + at // LANES + chain.data.width, chain.data.width)


cdef inline Lookup unfile_step(Chain* chain, Py_ssize_t step) noexcept nogil:
    """Copies a step's utilities back to the state. Its residuals are LANES apart in the result."""
    cdef const Data* data = &chain.data
    cdef const int64_t* at = data.filed_at + step * LANES
    cdef double* first = <double*>(chain.filed + 1)
    cdef Lookup filed = Lookup(first + at[0], first + at[1], first + at[2], first + at[3])
    cdef Py_ssize_t s, lane
    for lane in range(LANES):
        fetch_next_group(chain, at[lane])
    for s in range(data.stores):
        chain.utility[step * data.stores + s] = gather(filed, (data.equations + s) * LANES)
    return filed


cdef void find_scatter(
    const Chain* chain, Py_ssize_t group, Py_ssize_t end, Py_ssize_t first, Py_ssize_t n, lanes* out
) noexcept nogil:
    """The lower triangle of the cross-products of n filed columns, over a range of groups."""
    cdef Py_ssize_t width = chain.data.width
    cdef const lanes* x
    clear_lanes(out, n * n)
    while group < end:
        x = chain.filed + group * width + first
        product_band(
            ADD, out, n, transposed(x, width), x, width, n, n, min(2 * CHUNK, end - group), 0
        )
        group += 2 * CHUNK

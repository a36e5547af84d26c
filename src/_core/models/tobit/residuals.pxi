# Step 1: the residuals at the current coefficients, grouped by missingness pattern. Nothing is
# drawn.
#
# A pass over the units subtracts each equation's linear predictor (its "index") from the utility or
# the outcome, and copies the residuals and the utilities to `chain.grouped`. Steps 2 and 3 work on
# that copy alone, and never read the designs. Step 4 copies the new utilities back
# (`ungroup_step`).

cdef enum:
    LANES_AHEAD = 32  # how far ahead to prefetch a design, which may not fit in the cache


cdef bint compute_residuals(Chain* chain) noexcept nogil:
    """Fills `chain.grouped`."""
    return run_checked_pass(
        &chain.units, compute_bundle_residuals, chain, 0, &chain.failure, "finding the residuals"
    )


cdef int compute_bundle_residuals(
    void* context, Py_ssize_t bundle, Stream* _stream, lanes* _sums, lanes* work
) noexcept nogil:
    """Returns the lanes, as bits, that have a residual that is not finite."""
    cdef Chain* chain = <Chain*>context
    cdef const Data* data = &chain.data
    cdef Py_ssize_t stores = data.stores, terms = data.selection_terms
    cdef Py_ssize_t selection_columns = stores + terms, outcome_columns = data.outcome_columns
    cdef Py_ssize_t step, outcome_row, visits, j, lane
    # By column. It is padded, because the shared index is computed even if nothing is shared.
    cdef lanes* coef = work
    # Each store's selection index, then the part of its outcome index that is in the shared
    # columns, then a zero for lanes without a visit.
    cdef lanes* index = coef + data.columns + selection_columns
    cdef lanes* residual = index + 2 * stores + 1
    cdef const lanes* design
    cdef const lanes* utility
    cdef double* grouped
    cdef lanes magnitude = splat(0.0)
    find_unit_coefficients(&chain.level, bundle, residual)  # `residual` is free until the loop
    clear_lanes(coef, residual - coef)
    for j in range(chain.level.n_coef):
        coef[data.column_of[j]] = residual[j] * data.factor[j]

    for step in range(data.first_step[bundle], data.first_step[bundle + 1]):
        utility, outcome_row = chain.utility + step * stores, data.first_outcome_row[step]
        visits = visits_in(data, step)
        for j in range(stores):
            index[j], index[stores + j] = coef[j], coef[selection_columns + j]
        add_two_row_product(
            index, stores, coef + stores, selection_columns, selection_rows(data, step), stores,
            terms, LANES_AHEAD,
        )
        for j in range(stores):
            residual[j] = utility[j] - abs_lanes(data.sign[step * stores + j]) * index[j]
        for j in range(visits):
            design = data.outcome_design + (outcome_row + j) * outcome_columns
            prefetch_range(design + LANES_AHEAD, outcome_columns)
            residual[stores + j] = (
                data.outcome[outcome_row + j]
                - dot_unrolled(design, coef + data.columns - outcome_columns, outcome_columns)
            )
            if data.shares_design:
                residual[stores + j] -= select_by_lane(
                    index + stores, data.store_at + (outcome_row + j) * LANES
                )
        for j in range(stores + visits):
            magnitude += abs_lanes(residual[j])
        # Copy each lane's occasion to its pattern's group.
        for lane in range(LANES):
            if data.pattern[step * LANES + lane]:
                grouped = <double*>chain.grouped + data.grouped_at[step * LANES + lane]
                prefetch_next_group(chain, data.grouped_at[step * LANES + lane])
                for j in range(stores + visits):
                    grouped[(1 + j) * LANES] = (<const double*>(residual + j))[lane]
                if chain.place == START:  # these do not change within a trajectory of step 7
                    grouped[0] = 1
                    grouped += (1 + data.equations) * LANES
                    for j in range(stores):
                        grouped[j * LANES] = (<const double*>(utility + j))[lane]
    return ALL_LANES ^ mask_bits(less(magnitude, splat(INFINITY)))


cdef inline lanes select_by_lane(const lanes* values, const int32_t* at) noexcept nogil:
    """Lane l of the result is lane l of values[at[l]]."""
    cdef LanePointers chosen
    cdef int lane
    for lane in range(LANES):
        chosen.at[lane] = <double*>(values + at[lane]) + lane
    return gather(chosen, 0)


cdef inline void prefetch_next_group(const Chain* chain, int64_t at) noexcept nogil:
    """A pattern's groups are met in order, but the processor cannot track so many patterns."""
    if chain.data.prefetch and at % LANES == 0:
        prefetch_range(chain.grouped + at // LANES + chain.data.width, chain.data.width)


cdef inline LanePointers ungroup_step(Chain* chain, Py_ssize_t step, bint utilities) noexcept nogil:
    """Copies a step's utilities from `chain.grouped` back to the state, if asked to.

    Returns the address of each lane's first residual. Its other residuals follow, LANES apart.
    """
    cdef const Data* data = &chain.data
    cdef const int64_t* at = data.grouped_at + step * LANES
    cdef double* first = <double*>(chain.grouped + 1)
    cdef LanePointers grouped
    cdef Py_ssize_t s, lane
    for lane in range(LANES):
        grouped.at[lane] = first + at[lane]
        prefetch_next_group(chain, at[lane])
    for s in range(data.stores if utilities else 0):
        chain.utility[step * data.stores + s] = gather(grouped, (data.equations + s) * LANES)
    return grouped


cdef void find_scatter(
    const Chain* chain, Py_ssize_t group, Py_ssize_t end, Py_ssize_t first, Py_ssize_t n, lanes* out
) noexcept nogil:
    """The cross-products of n columns of `chain.grouped`, from column `first`, over group..end-1.

    out: n x n, of which the lower triangle is set. Its lanes have yet to be added together.
    """
    cdef Py_ssize_t width = chain.data.width
    cdef const lanes* x
    clear_lanes(out, n * n)
    while group < end:
        x = chain.grouped + group * width + first
        product_band(
            ADD, out, n, transposed(x, width), x, width, n, n, min(2 * CHUNK, end - group), 0
        )
        group += 2 * CHUNK


cdef inline Py_ssize_t score_work(const Chain* chain) noexcept nogil:
    return 2 * (chain.data.columns + chain.data.stores) + 1


cdef inline void find_score(
    Chain* chain, Py_ssize_t bundle, bint utilities, lanes* out, lanes* work
) noexcept nogil:
    """Multiplies the design by the weights that have replaced the residuals in `chain.grouped`.

    out: by coefficient. `utilities` is as for `ungroup_step`. work: score_work.
    """
    cdef const Data* data = &chain.data
    cdef Py_ssize_t stores = data.stores, terms = data.selection_terms
    cdef Py_ssize_t selection_columns = stores + terms, outcome_columns = data.outcome_columns
    cdef Py_ssize_t step, outcome_row, store, j, lane
    # By column. The sums for the shared columns are always computed, in padding if there are none.
    cdef lanes* score = work
    cdef Py_ssize_t second = selection_columns if data.shares_design else data.columns
    cdef lanes* weights = score + 2 * data.columns  # 2 x store, and one for lanes without a visit
    cdef double* shared = <double*>(weights + stores)  # the outcomes' weights, by store
    cdef const lanes* design
    cdef lanes weighted
    cdef LanePointers grouped
    cdef Operand rows
    clear_lanes(score, 2 * data.columns)
    for step in range(data.first_step[bundle], data.first_step[bundle + 1]):
        grouped = ungroup_step(chain, step, utilities)
        for j in range(stores):
            weights[j], weights[stores + j] = gather(grouped, j * LANES), splat(0.0)
        for j in range(visits_in(data, step)):
            outcome_row = data.first_outcome_row[step] + j
            design = data.outcome_design + outcome_row * outcome_columns
            prefetch_range(design + LANES_AHEAD, outcome_columns)
            weighted = gather(grouped, (stores + j) * LANES)
            add_scaled_lanes(
                score + data.columns - outcome_columns, weighted, design, outcome_columns
            )
            for lane in range(LANES):
                store = data.store_at[outcome_row * LANES + lane]
                shared[store * LANES + lane] = lane_of(weighted, lane)
        rows = selection_rows(data, step)
        add_two_row_product(
            score + stores, second, weights, stores,
            transposed(rows.data, rows.row_step), terms, stores, LANES_AHEAD,
        )
        for j in range(stores):
            score[j] += weights[j]
            score[second + j] += weights[stores + j]
    for j in range(chain.level.n_coef):
        out[j] = score[data.column_of[j]] * data.factor[j]

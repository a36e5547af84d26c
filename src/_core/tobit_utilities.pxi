# The visit utilities, given everything else, with the unseen outcomes integrated out.

cdef Py_ssize_t utility_work(const Chain* chain) noexcept nogil:
    return 2 * chain.level.n_coef + CHUNK * (2 * chain.data.equations + 3)


cdef bint draw_utilities(Chain* chain) noexcept nogil:
    cdef Py_ssize_t block
    for block in prange(chain.data.blocks, num_threads=chain.threads, schedule="dynamic"):
        draw_block_utilities(chain, block, chain.scratch[threadid()].wide)
    return check_blocks(chain, "drawing the visit utilities")


cdef void draw_block_utilities(Chain* chain, Py_ssize_t block, lanes* work) noexcept nogil:
    cdef const Data* data = &chain.data
    cdef Py_ssize_t n = chain.level.n_coef, bundle, step, steps, j
    cdef lanes* coef = work
    cdef int failed
    chain.block_failure[block] = -1
    for bundle in range(data.first_bundle[block], data.first_bundle[block + 1]):
        find_unit_coefficients(&chain.level, bundle, work + n)
        for j in range(n):
            coef[data.column_of[j]] = work[n + j]
        step = data.first_step[bundle]
        while step < data.first_step[bundle + 1]:
            steps = min(CHUNK, data.first_step[bundle + 1] - step)
            failed = draw_chunk_utilities(
                chain, chain.streams + 1 + block, step, steps, coef, work + n
            )
            if failed:
                chain.block_failure[block] = bundle * LANES + first_lane(failed)
                return
            step += steps


cdef int draw_chunk_utilities(
    Chain* chain, Stream* stream, Py_ssize_t first, Py_ssize_t steps, const lanes* coef, lanes* work
) noexcept nogil:
    """Redraws a store at a time, and files the residuals. Returns the lanes that went bad."""
    cdef const Data* data = &chain.data
    cdef Py_ssize_t stores = data.stores, places = data.equations, terms = data.selection_terms
    cdef Py_ssize_t columns = data.outcome_columns, t, s, j, slot, used
    cdef Py_ssize_t slots = data.first_slot[first + steps] - data.first_slot[first]
    cdef lanes* utility = chain.utility + first * stores
    cdef const lanes* side = data.side + first * stores
    cdef lanes* residual = work  # step x place
    cdef lanes* index = residual + CHUNK * places  # step x store
    cdef lanes* fitted = index + CHUNK * stores  # slot
    cdef lanes* start = index + CHUNK * places
    cdef lanes* scale = start + CHUNK
    cdef lanes* excess = scale + CHUNK
    cdef lanes* row
    cdef const int32_t* pattern
    cdef const int64_t* at
    cdef double* filed = <double*>chain.residuals
    cdef lanes mean, other, check = splat(0.0)
    cdef Lookup regression

    product(
        SET, index, 1, plain(data.selection_design + first * stores * terms, terms),
        coef + stores, 1, steps * stores, 1, terms,
    )
    product(
        SET, fitted, 1, plain(data.outcome_design + data.first_slot[first] * columns, columns),
        coef + stores + terms, 1, slots, 1, columns,
    )
    for t in range(steps):
        row, slot = residual + t * places, data.first_slot[first + t]
        for s in range(stores):
            index[t * stores + s] = index[t * stores + s] + coef[s]
            row[s] = utility[t * stores + s] - index[t * stores + s]
        for j in range(visits_in(data, first + t)):
            row[stores + j] = data.outcome[slot + j] - fitted[slot + j - data.first_slot[first]]

    for s in range(stores):
        for t in range(steps):
            row, used = residual + t * places, stores + visits_in(data, first + t)
            pattern = data.pattern + (first + t) * LANES
            regression = look_up(
                chain.pattern_regression + s * (places + 2), stores * (places + 2), pattern
            )
            mean = index[t * stores + s]
            if one_pattern(pattern):
                other = splat(0.0)
                for j in range(used // 2):
                    mean = mean + row[2 * j] * regression.a[2 * j]
                    other = other + row[2 * j + 1] * regression.a[2 * j + 1]
                if used % 2:
                    other = other + row[used - 1] * regression.a[used - 1]
                mean = mean + other
            else:
                for j in range(used):
                    mean = mean + row[j] * gather(regression, j)
            scale[t] = side[t * stores + s] * gather(regression, places)
            start[t] = -side[t * stores + s] * gather(regression, places + 1) * mean
        draw_excess(stream, start, excess, steps)
        for t in range(steps):
            utility[t * stores + s] = scale[t] * excess[t]
            residual[t * places + s] = utility[t * stores + s] - index[t * stores + s]
            check = check + abs_lanes(residual[t * places + s])

    for t in range(steps):
        row, at = residual + t * places, data.residual_at + (first + t) * LANES
        for j in range(stores + visits_in(data, first + t)):
            for s in range(LANES):
                filed[at[s] + j * LANES] = lane_of(row[j], s)
    return 15 ^ mask_bits(less(check, splat(INFINITY)))

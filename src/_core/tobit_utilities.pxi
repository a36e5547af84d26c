# The visit utilities, given everything else, with the unseen outcomes integrated out.

cdef Py_ssize_t utility_work(const Chain* chain) noexcept nogil:
    return 2 * chain.level.n_coef + (CHUNK + 1) * (2 * chain.data.equations + 4)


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
    cdef Py_ssize_t columns = data.outcome_columns, t, s, j, slot, used, run
    cdef Py_ssize_t slots = data.first_slot[first + steps] - data.first_slot[first]
    cdef lanes* utility = chain.utility + first * stores
    cdef const lanes* side = data.side + first * stores
    cdef lanes* residual = work  # step x place
    cdef lanes* index = residual + CHUNK * places  # step x store
    cdef lanes* fitted = index + CHUNK * stores  # slot
    cdef lanes* start = index + CHUNK * places
    cdef lanes* scale = start + CHUNK
    cdef lanes* excess = scale + CHUNK
    cdef lanes* weights = excess + 2 * CHUNK
    cdef lanes* row
    cdef const int64_t* at
    cdef double* filed = <double*>chain.residuals
    cdef lanes pull, sd, inverse_sd, check = splat(0.0)
    cdef Lookup regression
    cdef bint streaming = data.first_step[chain.level.n_bundles] * stores * terms > CACHED_LANES
    # The next chunk's designs, fetched a little at a time while this one's draws are made.
    cdef const lanes* next_selection = data.selection_design + (first + steps) * stores * terms
    cdef const lanes* next_outcome = data.outcome_design + data.first_slot[first + steps] * columns
    cdef Py_ssize_t outcome_share = slots * columns // (steps * stores) + 1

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
        if streaming:
            prefetch_run(side + t * stores, stores)
            for j in range(LANES):
                at = data.residual_at + (first + t) * LANES + j
                prefetch_run(<const lanes*>(filed + at[0]), stores + visits_in(data, first + t))
        for s in range(stores):
            index[t * stores + s] = index[t * stores + s] + coef[s]
            row[s] = utility[t * stores + s] - index[t * stores + s]
        for j in range(visits_in(data, first + t)):
            row[stores + j] = data.outcome[slot + j] - fitted[slot + j - data.first_slot[first]]

    for s in range(stores):
        t = 0
        while t < steps:
            row, used = residual + t * places, stores + visits_in(data, first + t)
            regression = look_up(
                chain.pattern_regression + s * (places + 2), stores * (places + 2),
                data.pattern + (first + t) * LANES,
            )
            run = min(data.run_length[first + t], steps - t)
            if run < 3:
                run = 1
                pull = splat(0.0)
                for j in range(used):
                    pull = pull + row[j] * gather(regression, j)
                start[t] = pull
            else:
                for j in range(used):
                    weights[j] = gather(regression, j)
                product(SET, start + t, 1, plain(row, places), weights, 1, run, 1, used)
            sd, inverse_sd = gather(regression, places), gather(regression, places + 1)
            for j in range(t, t + run):
                scale[j] = side[j * stores + s] * sd
                start[j] = -side[j * stores + s] * inverse_sd * (index[j * stores + s] + start[j])
            t += run
            if streaming:
                next_selection = prefetch_run(next_selection, run * terms)
                next_outcome = prefetch_run(next_outcome, run * outcome_share)
        draw_excess(stream, start, excess, excess + CHUNK, steps)
        for t in range(steps):
            utility[t * stores + s] = scale[t] * excess[t]
            residual[t * places + s] = utility[t * stores + s] - index[t * stores + s]
            check = check + abs_lanes(residual[t * places + s])

    for t in range(steps):
        row, at = residual + t * places, data.residual_at + (first + t) * LANES
        for s in range(LANES):
            if data.pattern[(first + t) * LANES + s]:
                for j in range(stores + visits_in(data, first + t)):
                    filed[at[s] + j * LANES] = (<const double*>(row + j))[s]
    return 15 ^ mask_bits(less(check, splat(INFINITY)))

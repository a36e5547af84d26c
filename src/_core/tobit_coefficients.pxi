# The coefficients, given the utilities and the error covariance, with the unseen outcomes
# integrated out: first the population's, with the households integrated out too, then theirs.

cdef Py_ssize_t coefficient_work(const Chain* chain) noexcept nogil:
    cdef Py_ssize_t width = chain.level.n_coef + 1, population = chain.level.n_population
    return population * (population + 1) + 4 * width * width + likelihood_work(chain)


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
    cdef lanes* likelihood = by_column + (n + 1) * (n + 1)
    cdef int failed
    work = likelihood + n * (n + 1)
    clear_lanes(sums, size)
    chain.block_failure[block] = -1
    for bundle in range(data.first_bundle[block], data.first_bundle[block + 1]):
        find_likelihood(chain, bundle, by_column, work)
        for i in range(n):
            row = 1 + data.column_of[i]
            for j in range(n):
                column = 1 + data.column_of[j]
                likelihood[i * (n + 1) + j] = by_column[
                    max(row, column) * (n + 1) + min(row, column)
                ]
            likelihood[i * (n + 1) + n] = by_column[row * (n + 1)]
        failed = integrate_units(&chain.level, bundle, likelihood, sums, work)
        if failed:
            chain.block_failure[block] = bundle * LANES + first_lane(failed)
            return
    total_sums(&chain.level, sums, chain.block_totals + block * size)

# The error covariance, given the residuals. Each pattern is first reduced to a few rows with the
# same scatter matrix, so an update costs the same whatever the number of occasions.

cdef Py_ssize_t error_work(const Chain* chain) noexcept nogil:
    cdef Py_ssize_t size = chain.data.equations
    return size * size + covariance_work(size)


cdef Py_ssize_t scatter_work(const Chain* chain) noexcept nogil:
    return chain.data.equations * (chain.data.equations + 1)


cdef bint draw_error_covariance(Chain* chain) noexcept nogil:
    cdef const Data* data = &chain.data
    cdef Py_ssize_t size = data.equations, p
    cdef double* scatter = chain.work
    cdef double* work = scatter + size * size
    cdef double occasions = 0
    cdef int _update
    run_pass(&chain.runs, reduce_at_first_run, chain, 0)
    for p in range(1, data.patterns):
        occasions += data.pattern_count[p]

    for _update in range(chain.error_updates):
        if not find_precision(&chain.errors, chain.error_precision, work):
            return fail(&chain.failure, "inverting the error covariance")
        draw_prior_scales(chain.stream, &chain.errors, chain.error_precision)
        clear(scatter, size * size)
        for p in range(1, data.patterns):
            if not add_completed_scatter(chain, p, scatter, work):
                return fail(&chain.failure, "filling in the unseen errors")
        if not draw_covariance(chain.stream, &chain.errors, scatter, occasions, work):
            return fail(&chain.failure, "drawing the error covariance")
    return tabulate_patterns(chain) or fail(&chain.failure, "inverting the error covariance")


cdef int reduce_at_first_run(
    void* context, Py_ssize_t run, Stream* _stream, lanes* _sums, lanes* work
) noexcept nogil:
    cdef Chain* chain = <Chain*>context
    cdef Py_ssize_t p = chain.data.run_pattern[run]
    if chain.data.run_start[run] == chain.data.first_group[p]:
        reduce_pattern(chain, p, work)
    return 0


cdef void reduce_pattern(Chain* chain, Py_ssize_t p, lanes* sums) noexcept nogil:
    """Writes min(occasions, equations seen) rows whose scatter is that of the residuals."""
    cdef const Data* data = &chain.data
    cdef Py_ssize_t size = data.equations, count = data.pattern_count[p], i, j, k
    cdef const int32_t* equation = data.equation_at + p * size
    cdef const lanes* residuals = chain.filed + data.first_group[p] * data.width + 1
    cdef double* rows = chain.pattern_rows + p * size * size
    cdef Py_ssize_t* places = <Py_ssize_t*>(sums + size * size)
    cdef Py_ssize_t seen = list_places(data, p, places), used = places[seen - 1] + 1
    cdef double* row
    cdef double pivot
    clear(rows, size * size)
    if count <= seen:
        for i in range(count):
            for j in range(seen):
                rows[i * size + equation[places[j]]] = lane_of(
                    residuals[i // LANES * data.width + places[j]], i % LANES
                )
        return

    find_scatter(chain, data.first_group[p], data.first_group[p + 1], 1, used, sums)
    # Cholesky's rows, leaving a zero row for an equation that those before it explain wholly.
    for i in range(seen):
        row = rows + i * size
        for j in range(i, seen):
            row[equation[places[j]]] = total(sums[places[j] * used + places[i]])
        j = equation[places[i]]
        pivot = 1e-14 * row[j]
        for k in range(i):
            add_scaled(row + j, -rows[k * size + j], rows + k * size + j, size - j)
        pivot = 0 if row[j] <= pivot else 1 / sqrt(row[j])
        for k in range(j, size):
            row[k] *= pivot


cdef bint add_completed_scatter(
    Chain* chain, Py_ssize_t p, double* scatter, double* work
) noexcept nogil:
    """Adds a draw of the pattern's scatter over all equations, given that over those it sees.

    Rotating the occasions turns the residuals into the reduced rows followed by rows of zeros, and
    leaves the law of the unseen errors as it was. Bartlett's rows stand for all the zero rows.
    """
    cdef const Data* data = &chain.data
    cdef Py_ssize_t size = data.equations, count = data.pattern_count[p], i, j
    cdef Py_ssize_t* missing = <Py_ssize_t*>work
    cdef double* row = work + size
    cdef double* root = row + size
    cdef double* noise = root + size * size
    cdef double* shift = noise + size * size
    cdef Py_ssize_t unseen = factor_unseen(chain, p, missing, root)
    if unseen < 0:
        return False

    cdef Py_ssize_t reduced = min(count, size - unseen), rows = min(count, size)
    fill_normal(chain.stream, noise, rows * unseen)
    for i in range(rows):
        copy(row, chain.pattern_rows + (p * size + i) * size, size)
        if i < reduced:
            for j in range(unseen):
                shift[j] = dot(chain.error_precision + missing[j] * size, row, size)
            solve_lower(root, shift, unseen)
            add_scaled(noise, -1, shift, unseen)
        else:
            clear(noise, i - reduced)
            noise[i - reduced] = chi(chain.stream, count - i)
        solve_lower_transposed(root, noise, unseen)
        for j in range(unseen):
            row[missing[j]] = noise[j]
        for j in range(size):
            if row[j]:
                add_scaled(scatter + j * size, row[j], row, j + 1)
        noise += unseen
    return True

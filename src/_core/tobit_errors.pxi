# The error covariance, given the residuals. Each pattern is first reduced to a few rows with the
# same scatter matrix, so an update costs the same whatever the number of occasions.

cdef Py_ssize_t error_work(const Chain* chain) noexcept nogil:
    cdef Py_ssize_t size = chain.data.equations
    return 2 * size * size + covariance_work(size)


cdef bint draw_error_covariance(Chain* chain) noexcept nogil:
    cdef const Data* data = &chain.data
    cdef Py_ssize_t size = data.equations, p
    cdef double* precision = chain.scratch.work
    cdef double* scatter = precision + size * size
    cdef double* work = scatter + size * size
    cdef double occasions = 0
    cdef int _update
    for p in prange(1, data.patterns, num_threads=chain.threads, schedule="dynamic"):
        reduce_pattern(chain, p, chain.scratch + threadid())
    for p in range(1, data.patterns):
        occasions += data.pattern_count[p]

    for _update in range(chain.error_updates):
        if not find_precision(&chain.errors, precision, work):
            return fail(chain, "inverting the error covariance")
        draw_prior_scales(chain.streams, &chain.errors, precision)
        clear(scatter, size * size)
        for p in range(1, data.patterns):
            if not add_completed_scatter(chain, p, precision, scatter, work):
                return fail(chain, "filling in the unseen errors")
        if not draw_covariance(chain.streams, &chain.errors, scatter, occasions, work):
            return fail(chain, "drawing the error covariance")
    return tabulate_patterns(chain)


cdef inline Py_ssize_t list_places(
    const Data* data, Py_ssize_t p, Py_ssize_t* places
) noexcept nogil:
    """Lists the places that a pattern fills, and returns how many."""
    cdef Py_ssize_t place, seen = 0
    for place in range(data.equations):
        if data.equation_at[p * data.equations + place] >= 0:
            places[seen] = place
            seen += 1
    return seen


cdef void reduce_pattern(Chain* chain, Py_ssize_t p, Scratch* scratch) noexcept nogil:
    """Writes min(occasions, equations seen) rows whose scatter is that of the residuals."""
    cdef const Data* data = &chain.data
    cdef Py_ssize_t size = data.equations, count = data.pattern_count[p], i, j, k
    cdef const int32_t* equation = data.equation_at + p * size
    cdef const lanes* residuals = chain.residuals + data.first_group[p] * size
    cdef double* rows = chain.pattern_rows + p * size * size
    cdef Py_ssize_t* places = <Py_ssize_t*>scratch.work
    cdef Py_ssize_t seen = list_places(data, p, places), used = places[seen - 1] + 1
    cdef Py_ssize_t groups = data.first_group[p + 1] - data.first_group[p], done = 0
    cdef lanes* sums = scratch.wide
    cdef double* row
    cdef double pivot
    clear(rows, size * size)
    if count <= seen:
        for i in range(count):
            for j in range(seen):
                rows[i * size + equation[places[j]]] = lane_of(
                    residuals[i // LANES * size + places[j]], i % LANES
                )
        return

    clear_lanes(sums, used * used)
    while done < groups:
        product_band(
            ADD, sums, used, transposed(residuals + done * size, size), residuals + done * size,
            size, used, used, min(2 * CHUNK, groups - done), 0,
        )
        done += 2 * CHUNK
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
    Chain* chain, Py_ssize_t p, const double* precision, double* scatter, double* work
) noexcept nogil:
    """Adds a draw of the pattern's scatter over all equations, given that over those it sees.

    Rotating the occasions turns the residuals into the reduced rows followed by rows of zeros, and
    leaves the law of the unseen errors as it was. Bartlett's rows stand for all the zero rows.
    """
    cdef const Data* data = &chain.data
    cdef Py_ssize_t size = data.equations, count = data.pattern_count[p], i, j, unseen = 0, place
    cdef const int32_t* equation = data.equation_at + p * size
    cdef Py_ssize_t* missing = <Py_ssize_t*>work
    cdef double* row = work + size
    cdef double* root = row + size
    cdef double* noise = root + size * size
    cdef double* shift = noise + size * size
    clear(row, size)
    for place in range(size):
        if equation[place] >= 0:
            row[equation[place]] = 1
    for j in range(size):
        if not row[j]:
            missing[unseen] = j
            unseen += 1
    for i in range(unseen):
        for j in range(i + 1):
            root[i * unseen + j] = precision[missing[i] * size + missing[j]]
    if not cholesky(root, unseen):
        return False

    cdef Py_ssize_t reduced = min(count, size - unseen), rows = min(count, size)
    fill_normal(chain.streams, noise, rows * unseen)
    for i in range(rows):
        copy(row, chain.pattern_rows + (p * size + i) * size, size)
        if i < reduced:
            for j in range(unseen):
                shift[j] = dot(precision + missing[j] * size, row, size)
            solve_root(root, shift, unseen)
            add_scaled(noise, -1, shift, unseen)
        else:
            clear(noise, i - reduced)
            noise[i - reduced] = chi(chain.streams, count - i)
        solve_root_transposed(root, noise, unseen)
        for j in range(unseen):
            row[missing[j]] = noise[j]
        for j in range(size):
            if row[j]:
                add_scaled(scatter + j * size, row[j], row, j + 1)
        noise += unseen
    return True


cdef bint tabulate_patterns(Chain* chain) noexcept nogil:
    """What the passes over the data need of the error covariance."""
    cdef const Data* data = &chain.data
    cdef Py_ssize_t stores = data.stores, p, i
    cdef double* inverse = chain.scratch.work
    for p in range(data.patterns):
        if not tabulate_pattern(chain, p):
            return fail(chain, "inverting the error covariance")
    for i in range(stores):
        copy(inverse + i * stores, chain.errors.value + i * data.equations, stores)
    if not invert(inverse, inverse + stores * stores, stores):
        return fail(chain, "inverting the error covariance")
    for i in range(stores * stores):
        chain.utility_precision[i] = splat(inverse[i])
    return True


cdef bint tabulate_pattern(Chain* chain, Py_ssize_t p) noexcept nogil:
    """The pattern's whitener, and each utility's regression on the rest of its occasion."""
    cdef const Data* data = &chain.data
    cdef Py_ssize_t size = data.equations, i, j
    cdef Py_ssize_t* places = <Py_ssize_t*>chain.scratch.work
    cdef Py_ssize_t seen = list_places(data, p, places)
    cdef double* root = chain.scratch.work + size
    cdef double* inverse = root + size * size
    cdef const int32_t* equation = data.equation_at + p * size
    cdef double* whitener = chain.pattern_whitener + p * size * size
    cdef const double* errors = chain.errors.value
    cdef double* regression
    for i in range(seen):
        for j in range(i + 1):
            root[i * seen + j] = errors[equation[places[i]] * size + equation[places[j]]]
    if not cholesky(root, seen):
        return False
    invert_root(root, inverse, seen)
    for i in range(seen):
        for j in range(i + 1):
            whitener[places[i] * size + places[j]] = inverse[i * seen + j]
    for i in range(data.stores):
        if equation[i] >= 0:
            regression = chain.pattern_regression + (p * data.stores + i) * (size + 2)
            clear(regression, size)
            for j in range(i, places[seen - 1] + 1):
                add_scaled(regression, whitener[j * size + i], whitener + j * size, j + 1)
            regression[size + 1] = sqrt(regression[i])
            regression[size] = 1 / regression[size + 1]
            for j in range(size):
                regression[j] *= -regression[size] * regression[size]
            regression[i] = 0
    return True

# What the error covariance implies for the equations that a pattern sees, and for those it lacks.

cdef Py_ssize_t pattern_work(const Chain* chain) noexcept nogil:
    return chain.data.equations * (2 * chain.data.equations + 1)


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


cdef inline Py_ssize_t places_used(const Data* data, Py_ssize_t p) noexcept nogil:
    """One past the last that the pattern fills."""
    cdef Py_ssize_t used = data.equations
    while data.equation_at[p * data.equations + used - 1] < 0:
        used -= 1
    return used


cdef bint tabulate_patterns(Chain* chain) noexcept nogil:
    cdef Py_ssize_t p
    for p in range(1, chain.data.patterns):
        if not tabulate_pattern(chain, p):
            return False
    return True


cdef bint tabulate_pattern(Chain* chain, Py_ssize_t p) noexcept nogil:
    """Its whitener and its precision, with zeros at the places that it does not fill."""
    cdef const Data* data = &chain.data
    cdef Py_ssize_t size = data.equations, i, j
    cdef Py_ssize_t* places = <Py_ssize_t*>chain.pattern_work
    cdef Py_ssize_t seen = list_places(data, p, places)
    cdef double* root = chain.pattern_work + size
    cdef double* inverse = root + size * size
    cdef const int32_t* equation = data.equation_at + p * size
    cdef double* whitener = chain.pattern_whitener + p * size * size
    cdef double* precision = chain.pattern_precision + p * size * size
    cdef const double* errors = chain.errors.value
    cdef double* row
    for i in range(seen):
        for j in range(i + 1):
            root[i * seen + j] = errors[equation[places[i]] * size + equation[places[j]]]
    if not cholesky(root, seen):
        return False
    invert_lower(root, inverse, seen)
    clear(precision, (places[seen - 1] + 1) * size)
    for i in range(seen):
        row = whitener + places[i] * size
        for j in range(i + 1):
            row[places[j]] = inverse[i * seen + j]
        for j in range(places[i] + 1):
            add_scaled(precision + j * size, row[j], row, places[i] + 1)
    return True


cdef Py_ssize_t factor_unseen(
    const Chain* chain, Py_ssize_t p, Py_ssize_t* missing, double* root
) noexcept nogil:
    """Lists the equations that a pattern lacks, and factors their part of `error_precision`.

    Returns how many there are, or -1 after a bad number.
    """
    cdef Py_ssize_t size = chain.data.equations, unseen = 0, i, j
    cdef const int32_t* equation = chain.data.equation_at + p * size
    clear(root, size)
    for i in range(size):
        if equation[i] >= 0:
            root[equation[i]] = 1
    for j in range(size):
        if not root[j]:
            missing[unseen] = j
            unseen += 1
    for i in range(unseen):
        for j in range(i + 1):
            root[i * unseen + j] = chain.error_precision[missing[i] * size + missing[j]]
    return unseen if cholesky(root, unseen) else -1

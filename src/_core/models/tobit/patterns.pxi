# The matrices that the error covariance implies for each missingness pattern.
#
# Leaving equations out of a normal vector takes a submatrix of its covariance. So each pattern has
# its own Cholesky factor and precision, which must be rebuilt whenever the covariance changes.

cdef Py_ssize_t pattern_work(const Chain* chain) noexcept nogil:
    return chain.data.equations * (2 * chain.data.equations + 1)


cdef inline Py_ssize_t list_positions(
    const Data* data, Py_ssize_t p, Py_ssize_t* positions
) noexcept nogil:
    """Lists the positions that pattern p observes, and returns how many."""
    cdef Py_ssize_t position, n_observed = 0
    for position in range(data.equations):
        if data.equation_at[p * data.equations + position] >= 0:
            positions[n_observed] = position
            n_observed += 1
    return n_observed


cdef inline Py_ssize_t positions_used(const Data* data, Py_ssize_t p) noexcept nogil:
    """One past the last position that pattern p observes."""
    cdef Py_ssize_t used = data.equations
    while data.equation_at[p * data.equations + used - 1] < 0:
        used -= 1
    return used


cdef bint factor_patterns(Chain* chain) noexcept nogil:
    """False if the covariance is not positive definite on some pattern's equations."""
    cdef Py_ssize_t p
    for p in range(1, chain.data.patterns):
        if not factor_pattern(chain, p):
            return False
    return True


cdef bint factor_pattern(Chain* chain, Py_ssize_t p) noexcept nogil:
    """Sets pattern p's whitener and precision, with zeros at its unobserved positions."""
    cdef const Data* data = &chain.data
    cdef Py_ssize_t size = data.equations, i, j
    cdef Py_ssize_t* positions = <Py_ssize_t*>chain.pattern_work
    cdef Py_ssize_t n_observed = list_positions(data, p, positions)
    cdef double* chol = chain.pattern_work + size
    cdef double* inverse = chol + size * size
    cdef const int32_t* equation = data.equation_at + p * size
    cdef double* whitener = chain.pattern_whitener + p * size * size
    cdef double* precision = chain.pattern_precision + p * size * size
    cdef const double* errors = chain.errors.value
    cdef double* row
    for i in range(n_observed):
        for j in range(i + 1):
            chol[i * n_observed + j] = errors[
                equation[positions[i]] * size + equation[positions[j]]
            ]
    if not cholesky(chol, n_observed):
        return False
    invert_lower(chol, inverse, n_observed)
    clear(precision, (positions[n_observed - 1] + 1) * size)
    for i in range(n_observed):
        row = whitener + positions[i] * size
        for j in range(i + 1):
            row[positions[j]] = inverse[i * n_observed + j]
        for j in range(positions[i] + 1):
            add_scaled(precision + j * size, row[j], row, positions[i] + 1)
    return True


cdef Py_ssize_t factor_missing_precision(
    const Chain* chain, Py_ssize_t p, Py_ssize_t* missing, double* chol
) noexcept nogil:
    """Lists pattern p's missing equations, and factors their block of `error_precision`.

    That block is the precision of the missing errors given the observed ones, and `chol` gets its
    Cholesky factor. Returns how many are missing, or -1 after a bad number.
    """
    cdef Py_ssize_t size = chain.data.equations, n_missing = 0, i, j
    cdef const int32_t* equation = chain.data.equation_at + p * size
    clear(chol, size)  # until it is filled, it flags the observed equations
    for i in range(size):
        if equation[i] >= 0:
            chol[equation[i]] = 1
    for j in range(size):
        if not chol[j]:
            missing[n_missing] = j
            n_missing += 1
    for i in range(n_missing):
        for j in range(i + 1):
            chol[i * n_missing + j] = chain.error_precision[missing[i] * size + missing[j]]
    return n_missing if cholesky(chol, n_missing) else -1

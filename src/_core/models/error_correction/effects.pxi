# The second level's coefficients, with every market's effects integrated out, and then those.

cdef bint draw_market_dynamics(Chain* chain) noexcept nogil:
    """While each market is in cache, it also sums what the population's draw needs."""
    cdef Py_ssize_t n = chain.n_population
    return run_checked_pass(&chain.blocks, update_bundle, chain, n * (n + 1), &chain.failure, "drawing the market's parameters")


cdef bint draw_population(Chain* chain) noexcept nogil:
    cdef Py_ssize_t n = chain.n_population, i
    clear(chain.work, n * n)
    for i in range(n):
        chain.work[i * n + i] = chain.coef_prior
    if not draw_from_sums(chain.stream, chain.blocks.totals, chain.work, chain.population, n):
        return fail(&chain.failure, "drawing the second level's coefficients")
    run_pass(&chain.blocks, draw_effects, chain, 0)
    return True


cdef int update_bundle(
    void* context, Py_ssize_t number, Stream* stream, lanes* sums, lanes* work
) noexcept nogil:
    cdef Chain* chain = <Chain*>context
    cdef Bundle* bundle = chain.bundles + number
    cdef int failed = draw_dynamics(chain, bundle, stream, work)
    return failed or integrate_effects(chain, bundle, sums, work)


cdef inline void find_information(
    const Chain* chain, const Bundle* bundle, Py_ssize_t effect, lanes* out
) noexcept nogil:
    """A row of the likelihood's precision, which picks from two Kronecker products."""
    cdef Py_ssize_t column = bundle.column_of[effect], n = bundle.effects, v
    cdef Py_ssize_t row = 2 * bundle.brands * bundle.row_of[effect]
    cdef const lanes* gram = bundle.gram + column * bundle.columns
    cdef const lanes* weight = bundle.weight + row
    cdef const lanes* first_weight = bundle.first_weight + row
    cdef const lanes* first_week = bundle.first
    cdef const int32_t* column_of = bundle.column_of
    cdef const int32_t* row_of = bundle.row_of
    cdef lanes own = first_week[column]
    if chain.exact:
        for v in range(n):
            out[v] = (
                gram[column_of[v]] * weight[row_of[v]]
                + own * first_week[column_of[v]] * first_weight[row_of[v]]
            )
    else:
        for v in range(n):
            out[v] = gram[column_of[v]] * weight[row_of[v]]


cdef void find_shift(const Chain* chain, Bundle* bundle, lanes* filters) noexcept nogil:
    """The likelihood's gradient where all effects are zero."""
    cdef Py_ssize_t n = bundle.brands, columns = bundle.columns, effect, column, row, i
    cdef lanes* products = filters + 2 * n * columns
    cdef lanes* first = products + n * columns
    cdef lanes shift
    find_filters(bundle, filters, False)
    leave_error(bundle.adjustment, filters, n, columns)
    product(
        SET, products, columns, plain(filters, columns), bundle.gram, columns, n, columns, columns
    )
    for i in range(n):
        first[i] = dot_lanes(filters + i * columns, bundle.first, columns)
    for effect in range(bundle.effects):
        column, row = bundle.column_of[effect], 2 * n * bundle.row_of[effect]
        shift = splat(0.0)
        if chain.exact:
            shift = bundle.first[column] * dot_lanes(bundle.first_weight + row, first, n)
        for i in range(n):
            shift = shift + bundle.weight[row + i] * products[i * columns + column]
        bundle.shift[effect] = shift


cdef int integrate_effects(
    const Chain* chain, Bundle* bundle, lanes* sums, lanes* work
) noexcept nogil:
    """Adds what the bundle says of the population to `sums`: a precision, then a column of shifts.

    An effect is its terms' mean plus a deviation, and it is the deviations that are integrated out:
    a variance near zero then cancels nothing.
    """
    cdef Py_ssize_t n = bundle.effects, p = chain.n_population, width = n + p + 1
    cdef Py_ssize_t g, k, first, coef, effect
    cdef lanes* system = bundle.system
    cdef Group group
    find_shift(chain, bundle, work)
    for effect in range(n):
        find_information(chain, bundle, effect, system + effect * width)
        system[(effect + 1) * width - 1] = bundle.shift[effect]
    for g in range(chain.groups):
        group = group_of(chain, bundle, g)
        for k in range(chain.instruments):
            first, coef = group.first_effect + k * group.pairs, group.first_coef + k * group.n_terms
            product(
                SET, system + n + coef, width, plain(system + first, width), group.terms,
                group.n_terms, n, group.n_terms, group.pairs,
            )
    for g in range(chain.groups):
        group = group_of(chain, bundle, g)
        for k in range(chain.instruments):
            first, coef = group.first_effect + k * group.pairs, group.first_coef + k * group.n_terms
            add_lower_and_shift(
                ADD, sums, p, coef, group.n_terms, transposed(group.terms, group.n_terms),
                system + first * width + n, width, group.pairs,
            )
    add_prior(chain, bundle, width)
    cdef int failed = cholesky_and_solve(system, n, width)
    system += n
    add_lower_and_shift(SUBTRACT, sums, p, 0, p, transposed(system, width), system, width, n)
    return failed


cdef inline void add_lower_and_shift(
    Update update, lanes* sums, Py_ssize_t p, Py_ssize_t first, Py_ssize_t rows, Operand a,
    const lanes* b, Py_ssize_t stride, Py_ssize_t inner,
) noexcept nogil:
    sums += first * (p + 1)
    product_band(update, sums, p + 1, a, b, stride, rows, p, inner, first)
    product(update, sums + p, p + 1, a, b + p, stride, rows, 1, inner)


cdef void add_prior(const Chain* chain, Bundle* bundle, Py_ssize_t width) noexcept nogil:
    """The deviations' precision, to the upper triangle. A pair's instruments are correlated."""
    cdef Py_ssize_t size = chain.instruments, g, k, other, pair, effect
    cdef lanes* entry
    cdef Group group
    for g in range(chain.groups):
        group = group_of(chain, bundle, g)
        for k in range(size):
            for other in range(k, size):
                for pair in range(group.pairs):
                    effect = group.first_effect + k * group.pairs + pair
                    entry = bundle.system + effect * (width + 1) + (other - k) * group.pairs
                    entry[0] = entry[0] + chain.precision[(g * size + k) * size + other]
    for effect in range(2 * size * bundle.brands * bundle.brands, bundle.effects):
        entry = bundle.system + effect * (width + 1)
        entry[0] = entry[0] + chain.control_prior


cdef int draw_effects(
    void* context, Py_ssize_t number, Stream* stream, lanes* _sums, lanes* _work
) noexcept nogil:
    cdef const Chain* chain = <Chain*>context
    cdef Bundle* bundle = chain.bundles + number
    cdef Py_ssize_t n = bundle.effects, p = chain.n_population, g, k, pair, effect
    cdef lanes* row
    cdef Group group
    for effect in range(n):
        row = bundle.system + effect * (n + p + 1) + n
        row[p] = row[p] - weighted_sum(row, chain.population, p)
    draw_from_solved(stream, bundle.system, n, n + p + 1, bundle.deviation)
    copy_lanes(bundle.values, bundle.deviation, n)
    for g in range(chain.groups):
        group = group_of(chain, bundle, g)
        for k in range(chain.instruments):
            for pair in range(group.pairs):
                effect = group.first_effect + k * group.pairs + pair
                bundle.values[effect] = bundle.values[effect] + weighted_sum(
                    group.terms + pair * group.n_terms,
                    chain.population + group.first_coef + k * group.n_terms, group.n_terms,
                )
    return 0

# The second level's covariances across instruments, in both parameterisations.

cdef bint draw_covariances(Chain* chain) noexcept nogil:
    cdef Py_ssize_t size = chain.instruments, g, k
    cdef double* precision
    for g in range(chain.groups):
        chain.group, precision = g, chain.precision + g * size * size
        for k in range(size):
            chain.instrument = k
            run_pass(&chain.blocks, add_to_mix, chain, size * (size + 1))
            if not draw_shear_and_scale(
                chain.stream, chain.cov + g, k, precision, chain.blocks.totals, chain.mix,
                chain.work,
            ):
                return fail(&chain.failure, "rescaling the elasticities")
        draw_prior_scales(chain.stream, chain.cov + g, precision)
        chain.instrument = size
        run_pass(&chain.blocks, add_to_scatter, chain, size * size)
        if not draw_covariance(
            chain.stream, chain.cov + g, chain.blocks.totals, chain.n_pairs[g // 2], chain.work
        ):
            return fail(&chain.failure, "drawing the elasticities' covariance")
    return invert_covariances(chain)


cdef bint invert_covariances(Chain* chain) noexcept nogil:
    cdef Py_ssize_t size = chain.instruments, g
    for g in range(chain.groups):
        if not find_precision(chain.cov + g, chain.precision + g * size * size, chain.work):
            return fail(&chain.failure, "inverting the elasticities' covariance")
    return True


cdef void apply_last_mix(const Chain* chain, Bundle* bundle, const Group* group) noexcept nogil:
    """Each pass applies the mix that was drawn before it, which saves one."""
    cdef const lanes* deviation = bundle.deviation + group.first_effect
    cdef Py_ssize_t pair, k, effect
    cdef lanes mixed
    for pair in range(group.pairs if chain.instrument else 0):
        mixed = splat(0.0)
        for k in range(chain.instruments):
            mixed = mixed + deviation[k * group.pairs + pair] * chain.mix[k]
        effect = group.first_effect + (chain.instrument - 1) * group.pairs + pair
        bundle.values[effect] = bundle.values[effect] + (
            mixed - bundle.deviation[effect]
        ) * bundle.present
        bundle.deviation[effect] = mixed


cdef int add_to_mix(
    void* context, Py_ssize_t number, Stream* _stream, lanes* sums, lanes* row
) noexcept nogil:
    """As `add_interweaving_sums`, but the pairs of one market share their likelihood."""
    cdef const Chain* chain = <Chain*>context
    cdef Bundle* bundle = chain.bundles + number
    cdef Group group = group_of(chain, bundle, chain.group)
    cdef Py_ssize_t size = chain.instruments, pairs = group.pairs, pair, i, j
    cdef Py_ssize_t first = group.first_effect + chain.instrument * pairs
    cdef const lanes* deviation = bundle.deviation + group.first_effect
    cdef lanes gradient, along
    apply_last_mix(chain, bundle, &group)
    for pair in range(pairs):
        find_information(chain, bundle, first + pair, row)
        gradient = bundle.shift[first + pair] - dot_long(row, bundle.values, bundle.effects)
        for i in range(size):
            j = size * size + i
            sums[j] = sums[j] + bundle.present * gradient * deviation[i * pairs + pair]
            along = bundle.present * dot_lanes(row + first, deviation + i * pairs, pairs)
            for j in range(i + 1):
                sums[i * size + j] = sums[i * size + j] + along * deviation[j * pairs + pair]
    return 0


cdef int add_to_scatter(
    void* context, Py_ssize_t number, Stream* _stream, lanes* sums, lanes* _work
) noexcept nogil:
    cdef const Chain* chain = <Chain*>context
    cdef Bundle* bundle = chain.bundles + number
    cdef Group group = group_of(chain, bundle, chain.group)
    cdef Py_ssize_t size = chain.instruments, i, j
    cdef const lanes* deviation = bundle.deviation + group.first_effect
    apply_last_mix(chain, bundle, &group)
    for i in range(size):
        for j in range(i + 1):
            sums[i * size + j] = sums[i * size + j] + bundle.present * dot_lanes(
                deviation + i * group.pairs, deviation + j * group.pairs, group.pairs
            )
    return 0

# The second level given the units: its covariance, its regression and the latent instruments.

cdef bint draw_unit_covariance(Chain* chain) noexcept nogil:
    """Interweaves each linear coefficient, makes the usual draw, and updates the units' values."""
    cdef Level* level = &chain.level
    cdef Py_ssize_t size = level.size, j
    cdef double* mix = chain.work
    cdef double* sums
    chain.point = mix
    for j in range(level.linear):
        chain.focus = j
        sums = sum_over_units(chain, add_to_mix, size * (size + 1))
        if not draw_shear_and_scale(chain.stream, &level.cov, j, level.precision, sums, mix, mix + size):
            return fail(&chain.failure, "rescaling the units' coefficients")
    draw_prior_scales(chain.stream, &level.cov, level.precision)
    chain.focus = level.linear
    sums = sum_over_units(chain, add_to_scatter, size * size)
    return (
        draw_covariance(chain.stream, &level.cov, sums, chain.data.units, chain.work)
        or fail(&chain.failure, "drawing the units' covariance")
    ) and invert_unit_covariance(chain)


cdef bint invert_unit_covariance(Chain* chain) noexcept nogil:
    return find_precision(&chain.level.cov, chain.level.precision, chain.work) or fail(
        &chain.failure, "inverting the units' covariance"
    )


cdef inline lanes* apply_last_mix(Chain* chain, Py_ssize_t bundle) noexcept nogil:
    """Each pass applies the mix that was drawn before it, which saves one. Gives the deviations."""
    cdef lanes* deviation = chain.level.deviation + bundle * chain.level.size
    if chain.focus:
        deviation[chain.focus - 1] = weighted_sum(deviation, chain.point, chain.level.size)
    return deviation


cdef int add_to_mix(
    void* context, Py_ssize_t bundle, Stream* _stream, lanes* sums, lanes* _work
) noexcept nogil:
    cdef Chain* chain = <Chain*>context
    cdef Py_ssize_t linear = chain.level.linear, columns = linear + later_columns(chain)
    cdef const lanes* deviation = apply_last_mix(chain, bundle)
    cdef const lanes* row = chain.cross + (bundle * linear + chain.focus) * columns
    add_interweaving_sums(
        sums, deviation, chain.level.size, row[columns - 1] - dot_lanes(row, deviation, linear),
        row[chain.focus],
    )
    return 0


cdef int add_to_scatter(
    void* context, Py_ssize_t bundle, Stream* _stream, lanes* sums, lanes* mean
) noexcept nogil:
    cdef Chain* chain = <Chain*>context
    cdef const lanes* deviation = apply_last_mix(chain, bundle)
    cdef Py_ssize_t j
    add_outer(sums, splat(1.0), deviation, chain.level.size)
    find_means(&chain.level, bundle, mean)
    for j in range(chain.level.linear):
        values_of(&chain.level, bundle)[j] = mean[j] + deviation[j]
    return 0


cdef bint draw_latent_instruments(Chain* chain) noexcept nogil:
    cdef Level* level = &chain.level
    cdef const double* high
    cdef double share
    cdef Py_ssize_t j
    if level.latent:
        high = sum_over_units(chain, draw_classes, level.latent)
        for j in range(level.latent):
            share = gamma(chain.stream, 1 + high[j])
            share /= share + gamma(chain.stream, 1 + chain.data.units - high[j])
            level.latent_share[j] = share
    return True


cdef int draw_classes(
    void* context, Py_ssize_t bundle, Stream* stream, lanes* high, lanes* _work
) noexcept nogil:
    cdef Level* level = &(<Chain*>context).level
    cdef lanes* deviation = level.deviation + bundle * level.size
    cdef lanes* traits = traits_of(level, bundle)
    cdef lanes* instrument = traits + level.moderators
    cdef lanes log_odds, u
    cdef Py_ssize_t j, at
    cdef double gap, share
    for j in range(level.latent):
        at = level.varying + j
        gap, share = level.population[gap_at(level, j)], level.latent_share[j]
        deviation[at] = deviation[at] + instrument[j] * gap  # midway between the classes
        log_odds = weighted_sum(deviation, level.precision + at * level.size, level.size) * gap
        u = uniform_lanes(stream)
        instrument[j] = traits[0] * choose(
            less(log_lanes(u / (1.0 - u)), log_odds + log(share / (1 - share))),
            splat(0.5), splat(-0.5),
        )
        deviation[at] = deviation[at] - instrument[j] * gap
        high[j] = high[j] + instrument[j] + traits[0] * 0.5
    return 0


cdef inline Py_ssize_t gap_at(const Level* level, Py_ssize_t j) noexcept nogil:
    return (level.moderators + j) * level.size + level.varying + j


cdef bint draw_population(Chain* chain) noexcept nogil:
    """The regression of the units' values on their traits, as a change from where it stands."""
    cdef Level* level = &chain.level
    cdef Py_ssize_t n = level.n_free, size = level.size, traits = level.traits, i, j, trait, value
    cdef double* gram = sum_over_units(chain, add_trait_products, traits * (traits + size))
    cdef const double* cross = gram + traits * traits
    cdef double* precision = chain.work
    cdef double* shift = precision + n * n
    cdef double* change = shift + n
    mirror_lower(gram, traits)
    for i in range(n):
        trait, value = level.free[i] // size, level.free[i] % size
        for j in range(i + 1):
            precision[i * n + j] = (
                gram[trait * traits + level.free[j] // size]
                * level.precision[value * size + level.free[j] % size]
            )
        precision[i * n + i] += level.prior[level.free[i]]
        shift[i] = dot(level.precision + value * size, cross + trait * size, size)
        shift[i] -= level.prior[level.free[i]] * level.population[level.free[i]]
    if not draw_gaussian(chain.stream, precision, shift, change, n):
        return fail(&chain.failure, "drawing the population's means")
    for i in range(n):
        level.population[level.free[i]] += change[i]
    for j in range(level.latent):
        if level.population[gap_at(level, j)] < 0:
            swap_classes(chain, j)
    return True


cdef int add_trait_products(
    void* context, Py_ssize_t bundle, Stream* _stream, lanes* sums, lanes* _work
) noexcept nogil:
    cdef Level* level = &(<Chain*>context).level
    cdef const lanes* traits = traits_of(level, bundle)
    cdef Py_ssize_t m
    add_outer(sums, splat(1.0), traits, level.traits)
    for m in range(level.traits):
        add_scaled_lanes(
            sums + level.traits * level.traits + m * level.size, traits[m],
            level.deviation + bundle * level.size, level.size,
        )
    return 0


cdef void swap_classes(Chain* chain, Py_ssize_t j) noexcept nogil:
    """The prior is the same under either naming, so this is all that a positive gap takes."""
    cdef Level* level = &chain.level
    cdef lanes* instrument
    cdef Py_ssize_t bundle
    level.population[gap_at(level, j)] *= -1
    level.latent_share[j] = 1 - level.latent_share[j]
    for bundle in range(chain.data.bundles):
        instrument = traits_of(level, bundle) + level.moderators + j
        instrument[0] = -instrument[0]

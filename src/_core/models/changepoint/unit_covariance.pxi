# Step 9: the covariance between units, by interweaving two parameterisations (Yu and Meng 2011).
#
# First, for each linear coefficient in turn, a non-centred move replaces that deviation of every
# unit with one linear combination of the unit's deviations, and transforms the covariance to match
# (mcmc/interweaving.pxd). This mixes well when the units' data are weak. Then comes the centred
# draw, an inverse Wishart given the deviations, which mixes well when they are strong.

cdef bint draw_unit_covariance(Chain* chain) noexcept nogil:
    """Also writes the units' new linear coefficients to `unit_values`."""
    cdef SecondLevel* level = &chain.level
    cdef Py_ssize_t size = level.size, j
    cdef double* weights = chain.work  # value: the linear combination
    cdef double* sums
    chain.point = weights
    for j in range(level.linear):
        chain.current = j
        sums = sum_over_units(chain, add_move_sums, size * (size + 1))
        if not draw_shear_and_scale(
            chain.stream, &level.cov, j, level.precision, sums, weights, weights + size
        ):
            return fail(&chain.failure, "rescaling the units' coefficients")
    draw_prior_scales(chain.stream, &level.cov, level.precision)
    chain.current = level.linear
    sums = sum_over_units(chain, add_to_scatter, size * size)
    return (
        draw_covariance(chain.stream, &level.cov, sums, chain.data.units, chain.work)
        or fail(&chain.failure, "drawing the units' covariance")
    ) and invert_unit_covariance(chain)


cdef bint invert_unit_covariance(Chain* chain) noexcept nogil:
    return find_precision(&chain.level.cov, chain.level.precision, chain.work) or fail(
        &chain.failure, "inverting the units' covariance"
    )


cdef inline lanes* apply_last_move(Chain* chain, Py_ssize_t bundle) noexcept nogil:
    """Applies the move that was drawn for the previous coefficient, and returns the deviations.

    Doing so at the start of the next pass saves a pass for each coefficient.
    """
    cdef lanes* deviation = chain.level.deviation + bundle * chain.level.size
    if chain.current:
        deviation[chain.current - 1] = weighted_sum(deviation, chain.point, chain.level.size)
    return deviation


cdef int add_move_sums(
    void* context, Py_ssize_t bundle, Stream* _stream, lanes* sums, lanes* _work
) noexcept nogil:
    """Adds what the move for coefficient `chain.current` needs from the likelihood."""
    cdef Chain* chain = <Chain*>context
    cdef Py_ssize_t linear = chain.level.linear, columns = linear + other_columns(chain)
    cdef const lanes* deviation = apply_last_move(chain, bundle)
    cdef const lanes* row = chain.cross + (bundle * linear + chain.current) * columns
    add_interweaving_sums(
        sums, deviation, chain.level.size, row[columns - 1] - dot_lanes(row, deviation, linear),
        row[chain.current],
    )
    return 0


cdef int add_to_scatter(
    void* context, Py_ssize_t bundle, Stream* _stream, lanes* sums, lanes* mean
) noexcept nogil:
    """Adds the deviations' outer products, and updates the units' values from them."""
    cdef Chain* chain = <Chain*>context
    cdef const lanes* deviation = apply_last_move(chain, bundle)
    cdef Py_ssize_t j
    add_outer(sums, splat(1.0), deviation, chain.level.size)
    find_means(&chain.level, bundle, mean)
    for j in range(chain.level.linear):
        values_of(&chain.level, bundle)[j] = mean[j] + deviation[j]
    return 0

# Step 10: the latent instruments (Ebbes, Wedel, Böckenholt and Steerneman 2005).
#
# An endogenous moderator is the mean of the unit's class, low or high, plus an error that is
# correlated with the unit's other deviations. Each unit's class is drawn from its Bernoulli
# conditional. The high class's probability has a uniform prior, and so a beta conditional.

cdef bint draw_latent_instruments(Chain* chain) noexcept nogil:
    cdef SecondLevel* level = &chain.level
    cdef const double* n_high
    cdef double share
    cdef Py_ssize_t j
    if level.latent:
        n_high = sum_over_units(chain, draw_classes, level.latent)
        for j in range(level.latent):
            share = gamma(chain.stream, 1 + n_high[j])
            share /= share + gamma(chain.stream, 1 + chain.data.units - n_high[j])
            level.latent_share[j] = share
    return True


cdef int draw_classes(
    void* context, Py_ssize_t bundle, Stream* stream, lanes* n_high, lanes* _work
) noexcept nogil:
    """Draws a bundle's classes, updates its deviations, and counts the units in each high class."""
    cdef SecondLevel* level = &(<Chain*>context).level
    cdef lanes* deviation = level.deviation + bundle * level.size
    cdef lanes* traits = traits_of(level, bundle)
    cdef lanes* instrument = traits + level.moderators
    cdef lanes log_odds, u
    cdef Py_ssize_t j, at
    cdef double gap, share
    for j in range(level.latent):
        at = level.varying + j
        gap, share = level.population[gap_at(level, j)], level.latent_share[j]
        deviation[at] = deviation[at] + instrument[j] * gap  # from the classes' midpoint
        log_odds = weighted_sum(deviation, level.precision + at * level.size, level.size) * gap
        u = uniform_lanes(stream)
        instrument[j] = traits[0] * choose(
            less(log_lanes(u / (1.0 - u)), log_odds + log(share / (1 - share))),
            splat(0.5), splat(-0.5),
        )
        deviation[at] = deviation[at] - instrument[j] * gap
        n_high[j] = n_high[j] + instrument[j] + traits[0] * 0.5
    return 0


cdef inline Py_ssize_t gap_at(const SecondLevel* level, Py_ssize_t j) noexcept nogil:
    """The index in `population` of the gap between the class means of latent instrument j."""
    return (level.moderators + j) * level.size + level.varying + j


cdef void swap_classes(Chain* chain, Py_ssize_t j) noexcept nogil:
    """Swaps the labels of two classes, to keep their gap positive.

    This is valid because the posterior is the same under either labelling.
    """
    cdef SecondLevel* level = &chain.level
    cdef lanes* instrument
    cdef Py_ssize_t bundle
    level.population[gap_at(level, j)] *= -1
    level.latent_share[j] = 1 - level.latent_share[j]
    for bundle in range(chain.data.bundles):
        instrument = traits_of(level, bundle) + level.moderators + j
        instrument[0] = -instrument[0]

# Step 4: the coefficients, given the utilities and the covariances.
#
# Given the utilities, the model is a linear mixed model, so all the coefficients are drawn jointly
# from a normal (Chib and Carlin 1999):
#
#   a. Find each unit's normal likelihood in its coefficients, as a precision and a linear term (the
#      precision times the mean). tabulated_likelihood.pxi does that if the designs' cross-products
#      were precomputed, and whitened_likelihood.pxi otherwise.
#   b. Integrate out each unit's deviations, and draw the population's coefficients.
#   c. Draw each unit's deviations given the population's coefficients.
#
# The algebra of b and c is in mcmc/second_level.pxd.

cdef Py_ssize_t coefficient_work(const Chain* chain) noexcept nogil:
    cdef Py_ssize_t n = chain.level.n_coef
    return 3 * n * (n + 1) + max(tabulated_work(chain), whitened_work(chain))


cdef bint draw_coefficients(Chain* chain) noexcept nogil:
    cdef Py_ssize_t n = chain.level.n_population
    if chain.data.entries and not weight_residuals(chain):
        return fail(&chain.failure, "filling in the unseen errors")
    if not run_checked_pass(
        &chain.units, integrate_bundle, chain, n * (n + 1), &chain.failure,
        "integrating out the unit's coefficients",
    ):
        return False
    if not draw_population(chain.stream, &chain.level, chain.units.totals, chain.work):
        return fail(&chain.failure, "drawing the population's coefficients")
    if chain.level.n_random:
        run_pass(&chain.units, draw_bundle_deviations, chain, 0)
    return True


cdef int integrate_bundle(
    void* context, Py_ssize_t bundle, Stream* _stream, lanes* sums, lanes* work
) noexcept nogil:
    """Adds a bundle's marginal likelihood in the population's coefficients to `sums`."""
    cdef Chain* chain = <Chain*>context
    cdef lanes* likelihood = work
    work += chain.level.n_coef * (chain.level.n_coef + 1)
    if chain.data.entries:
        find_tabulated_likelihood(chain, bundle, likelihood, work)
    else:
        find_whitened_likelihood(chain, bundle, likelihood, work)
    return integrate_units(&chain.level, bundle, likelihood, sums, work)


cdef int draw_bundle_deviations(
    void* context, Py_ssize_t bundle, Stream* stream, lanes* _sums, lanes* work
) noexcept nogil:
    draw_deviations(stream, &(<Chain*>context).level, bundle, work)
    return 0

# A probit whose occasions have every store: its utilities and correlations, over-relaxed in turn.
#
# Each store's utilities are reflected, and then its row of the correlations. The two reflections
# leave the gap between the scatter and the correlations as it was, so that successive moves go the
# same way, where Gibbs draws would wander (Adler 1981; Neal 1998).

cdef bint relax_stores(Chain* chain) noexcept nogil:
    """Every occasion is of pattern 1."""
    cdef Py_ssize_t size = chain.data.stores, store, j
    cdef double* scatter = chain.work
    cdef double* work = scatter + size * size
    cdef Redraw redraw = Redraw(chain, 0, 1, NULL, True)
    run_pass(&chain.runs, scatter_run, chain, size * size)
    copy(scatter, chain.runs.totals, size * size)
    mirror_lower(scatter, size)
    draw_prior_scales(chain.stream, &chain.errors, chain.pattern_precision + size * size)
    for store in range(size):
        redraw.first = store
        run_pass(&chain.runs, draw_run_utilities, &redraw, size)
        for j in range(size):
            scatter[store * size + j] = scatter[j * size + store] = chain.runs.totals[j]
        if not (
            overrelax_correlation_row(
                chain.stream, &chain.errors, scatter, chain.data.pattern_count[1], store, work
            )
            and tabulate_patterns(chain)
        ):
            return fail(&chain.failure, "drawing the error covariance")
    return True


cdef int scatter_run(
    void* context, Py_ssize_t run, Stream* _stream, lanes* sums, lanes* work
) noexcept nogil:
    cdef const Chain* chain = <Chain*>context
    cdef Py_ssize_t size = chain.data.stores
    find_scatter(chain, chain.data.run_start[run], chain.data.run_start[run + 1], 1, size, work)
    add_scaled_lanes(sums, splat(1.0), work, size * size)
    return 0

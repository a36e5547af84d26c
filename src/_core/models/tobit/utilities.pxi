# The visit utilities, given everything else, with the unseen outcomes integrated out.

cdef struct Redraw:
    Chain* chain
    Py_ssize_t first, count  # of the stores, which wrap around
    const double* shift  # by equation: how far its intercept has moved since the filing, or NULL
    bint reflected  # if so, the pass also sums the one store's products with all the residuals


cdef Py_ssize_t utility_work(const Chain* chain) noexcept nogil:
    return chain.data.stores * (chain.data.equations + 1) + 4 * CHUNK


cdef void draw_utilities(
    Chain* chain, Py_ssize_t first, Py_ssize_t count, const double* shift
) noexcept nogil:
    cdef Redraw redraw = Redraw(chain, first, count, shift, False)
    if count:
        run_pass(&chain.runs, draw_run_utilities, &redraw, 0)


cdef int draw_run_utilities(
    void* context, Py_ssize_t run, Stream* stream, lanes* sums, lanes* work
) noexcept nogil:
    cdef const Redraw* redraw = <Redraw*>context
    cdef Chain* chain = redraw.chain
    cdef const Data* data = &chain.data
    cdef Py_ssize_t size = data.equations, p = data.run_pattern[run], used = places_used(data, p)
    cdef Py_ssize_t group = data.run_start[run], count, turn, s, j
    cdef const int32_t* equation = data.equation_at + p * size
    cdef const double* precision
    # The next chunk is asked for a part at a time, while this one's draws are made.
    cdef Py_ssize_t share = CHUNK * data.width // redraw.count * data.streaming
    cdef const lanes* ahead
    cdef const lanes* residual
    cdef lanes* weights
    cdef double sd
    # For each store: the weights that give its error's surprise in sd, and then that sd.
    for turn in range(redraw.count):
        s = (redraw.first + turn) % data.stores
        if equation[s] >= 0:
            precision = chain.pattern_precision + (p * size + s) * size
            weights, sd = work + turn * (size + 1), 1 / sqrt(precision[s])
            for j in range(used):
                weights[j] = splat(precision[j] * sd)
            weights[used] = splat(sd)

    while group < data.run_start[run + 1]:
        count = min(CHUNK, data.run_start[run + 1] - group)
        ahead = chain.filed + (group + count) * data.width
        for j in range(used if redraw.shift else 0):
            if equation[j] >= 0 and redraw.shift[equation[j]]:
                shift_place(chain, group, count, j, redraw.shift[equation[j]])
        for turn in range(redraw.count):
            s = (redraw.first + turn) % data.stores
            ahead = prefetch_range(ahead, share)
            if equation[s] >= 0:
                draw_store_utilities(
                    redraw, stream, group, count, s, work + turn * (size + 1), used,
                    work + data.stores * (size + 1),
                )
        if redraw.reflected:
            residual = chain.filed + group * data.width + 1
            product(
                ADD, sums, 1, transposed(residual, data.width), residual + redraw.first,
                data.width, used, 1, count,
            )
        group += count
    return 0


cdef inline void shift_place(
    Chain* chain, Py_ssize_t group, Py_ssize_t count, Py_ssize_t place, double shift
) noexcept nogil:
    cdef lanes* row
    cdef Py_ssize_t i
    for i in range(group, group + count):
        row = chain.filed + i * chain.data.width
        row[1 + place] -= row[0] * shift


cdef inline void forget_utilities(
    Chain* chain, Py_ssize_t group, Py_ssize_t count, Py_ssize_t store
) noexcept nogil:
    """Puts them at zero, the threshold of a visit."""
    cdef Py_ssize_t size = chain.data.equations, i
    cdef lanes* residual
    for i in range(group, group + count):
        residual = chain.filed + i * chain.data.width + 1 + store
        residual[0] -= residual[size]
        residual[size] = splat(0.0)


cdef inline void draw_store_utilities(
    const Redraw* redraw, Stream* stream, Py_ssize_t group, Py_ssize_t count, Py_ssize_t store,
    const lanes* weights, Py_ssize_t used, lanes* work,
) noexcept nogil:
    cdef Chain* chain = redraw.chain
    cdef Py_ssize_t stores = chain.data.stores, width = chain.data.width, i
    cdef lanes* residual = chain.filed + group * width + 1
    cdef lanes* utility = residual + chain.data.equations
    cdef const lanes* side = chain.data.filed_side + group * stores + store
    cdef lanes* start = work
    cdef lanes* excess = work + CHUNK
    cdef lanes sharpness = splat(1.0) / weights[used]
    for i in range(count if redraw.reflected else 0):
        excess[i] = abs_lanes(utility[i * width + store]) * sharpness
    forget_utilities(chain, group, count, store)
    product(SET, start, 1, plain(residual, width), weights, 1, count, 1, used)
    for i in range(count):
        start[i] *= side[i * stores]
    if redraw.reflected:
        overrelax_excess(stream, start, excess, excess + CHUNK, count)
    else:
        draw_excess(stream, start, excess, excess + CHUNK, count)
    for i in range(count):
        utility[i * width + store] = side[i * stores] * weights[used] * excess[i]
        residual[i * width + store] += utility[i * width + store]

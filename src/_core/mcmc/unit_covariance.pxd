# The covariance of some of the second level's deviations (second_level.pxd), in both
# parameterisations. Its passes take the bundles a *batch* at a time, as one matrix.

from arrays cimport new_doubles, new_lanes
from linalg.lane_matrix cimport ADD, SET, dot_long, plain, product, product_band, transposed
from mcmc.blocks cimport Blocks, open_blocks, run_pass
from mcmc.covariance cimport Covariance, draw_covariance, draw_prior_scales, find_precision
from mcmc.interweaving cimport draw_shear_and_scale
from mcmc.second_level cimport SecondLevel
from mktbayes_random cimport STREAM_WORDS, Stream
from simd.lanes cimport lanes, prefetch_range, splat


cdef struct Batches:
    Py_ssize_t bundles  # in each but the last
    Blocks blocks


cdef struct Turn:
    SecondLevel* level
    Py_ssize_t bundles  # in a batch
    Py_ssize_t first, size  # the deviations of the covariance
    Py_ssize_t j  # the one whose turn it is; after the last, `size`
    const double* mix  # what replaces the one before


cdef inline Batches open_batches(object batches, Py_ssize_t size, int threads, list owner) except *:
    """`batches` is a mktbayes.tobit._sampler.layout.Batches. No covariance may be larger than `size`."""
    cdef Py_ssize_t bundles = batches.bundles
    cdef Stream* unused = <Stream*>new_doubles(owner, len(batches.first) * STREAM_WORDS)
    cdef Blocks blocks = open_blocks(
        batches.first, unused, 1, size * (size + 1), bundles * (size + 1), owner
    )
    if blocks.count > 1:
        # Even more threads than blocks: GNU OpenMP ends those that a smaller team leaves out.
        blocks.threads = threads
        blocks.scratch = new_lanes(owner, threads * blocks.thread_size)
    return Batches(bundles, blocks)


cdef inline bint draw_unit_covariance(
    Stream* stream, SecondLevel* level, Batches* batches, Covariance* cov, Py_ssize_t first, double* work
) noexcept nogil:
    """Of the deviations from `first` on. work: size * (size + 1) + covariance_work(size)."""
    cdef Py_ssize_t size = cov.size, j
    cdef double* precision = work
    cdef double* mix = precision + size * size
    cdef Turn turn = Turn(level, batches.bundles, first, size, 0, mix)
    work = mix + size
    if cov.concentration or cov.held:
        return False  # interweaving holds for free variances under an inverse Wishart alone
    if not find_precision(cov, precision, work):
        return False
    for j in range(size):
        run_pass(&batches.blocks, take_turn, &turn, size * (size + 1))
        if not draw_shear_and_scale(stream, cov, j, precision, batches.blocks.totals, mix, work):
            return False
        turn.j += 1
    draw_prior_scales(stream, cov, precision)
    run_pass(&batches.blocks, take_turn, &turn, size * size)
    return draw_covariance(stream, cov, batches.blocks.totals, level.n_units, work)


cdef inline int take_turn(
    void* context, Py_ssize_t batch, Stream* _stream, lanes* sums, lanes* work
) noexcept nogil:
    """Applies the previous turn's mix. Sums `draw_shear_and_scale`'s gram or, at the end, the scatter."""
    cdef const Turn* turn = <Turn*>context
    cdef SecondLevel* level = turn.level
    cdef Py_ssize_t size = turn.size, n = level.n_coef, random = level.n_random, i, k
    cdef Py_ssize_t start = batch * turn.bundles, own = turn.first + turn.j
    cdef Py_ssize_t count = min(turn.bundles, level.n_bundles - start)
    cdef lanes* deviation = level.deviation + start * random + turn.first
    cdef lanes* weighted = work  # bundle x (size + 1): curvature times deviation, then gradient
    cdef const lanes* row
    cdef const lanes* whole
    if turn.j:
        for k in range(size):
            work[k] = splat(turn.mix[k])
        product(
            SET, deviation + turn.j - 1, random, plain(deviation, random), work, 1, count, 1, size
        )
    if turn.j == size:
        product_band(
            ADD, sums, size, transposed(deviation, random), deviation, random, size, size, count, 0
        )
        return 0
    for i in range(count):
        row = level.likelihood + (own * level.n_bundles + start + i) * (n + 1)
        whole = level.deviation + (start + i) * random
        prefetch_range(row + 2 * (n + 1), n + 1)
        for k in range(size):
            weighted[i * (size + 1) + k] = row[own] * whole[turn.first + k]
        weighted[i * (size + 1) + size] = row[n] - dot_long(row, whole, random)
    product_band(
        ADD, sums, size, transposed(weighted, size + 1), deviation, random, size + 1, size, count, 0
    )
    return 0

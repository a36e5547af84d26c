# Metropolis steps whose proposals follow the local gradient and curvature, so that there is nothing
# to tune and no state to keep.
#
# A "survey" of a log density at a point is one run of doubles: its curvature (a lower triangle; any
# positive definite stand-in is valid), its gradient and its value.

from libc.math cimport isfinite, log, sqrt

from linalg.small_matrix cimport (
    add_scaled, cholesky, clear, copy, dot, mirror_lower, solve_lower, solve_lower_transposed,
)
from mktbayes_random cimport Stream, exponential, uniform
from rng.streams cimport fill_normal


cdef struct Target:
    Py_ssize_t size
    double boldness  # one step in this many is cautious, and the rest go all the way
    void* context
    bint (*survey)(void* context, const double* point, double* out) noexcept nogil  # if it can


cdef struct Site:
    double* point
    double* root  # of the curvature
    double* pull  # root^-1 gradient
    double density, log_root


cdef inline Py_ssize_t quadratic_size(Py_ssize_t n) noexcept nogil:
    return n * n + n + 1


cdef inline Py_ssize_t newton_work(Py_ssize_t n) noexcept nogil:
    return 2 * (quadratic_size(n) + 2 * n)


cdef inline bint take_newton_steps(
    Stream* stream, const Target* target, double* point, int steps, double* work
) noexcept nogil:
    """Returns whether the point moved."""
    cdef Py_ssize_t n = target.size, i, k
    cdef Site here = Site(work, work + n, work + n + n * n, 0, 0)
    work += n + quadratic_size(n)
    cdef Site there = Site(work, work + n, work + n + n * n, 0, 0)
    cdef double* noise = work + n + quadratic_size(n)
    cdef double* move = noise + n
    cdef double spread, drift, back, log_ratio
    cdef bint moved = False
    cdef int _step
    copy(here.point, point, n)
    if not visit(target, &here):
        return False  # no step leads to such a point either
    for _step in range(steps):
        # A drift of one is a fresh draw from the local normal. Less serves a skewed posterior.
        drift = min(1.0, target.boldness * uniform(stream))
        drift *= drift
        spread = sqrt(drift * (2 - drift))
        fill_normal(stream, noise, n)
        for i in range(n):
            move[i] = drift * here.pull[i] + spread * noise[i]
        solve_lower_transposed(here.root, move, n)
        copy(there.point, here.point, n)
        add_scaled(there.point, 1, move, n)
        if not visit(target, &there):
            continue
        log_ratio = there.density - here.density + there.log_root - here.log_root
        log_ratio += dot(noise, noise, n) / 2
        for i in range(n):
            back = drift * there.pull[i]
            for k in range(i, n):
                back += there.root[k * n + i] * move[k]
            log_ratio -= back * back / (2 * spread * spread)
        if log_ratio > -exponential(stream):
            here, there, moved = there, here, True
    copy(point, here.point, n)
    return moved


cdef inline bint visit(const Target* target, Site* site) noexcept nogil:
    """Finds the log density and its local normal. False if either is out of reach."""
    cdef Py_ssize_t n = target.size, i
    if not (target.survey(target.context, site.point, site.root) and cholesky(site.root, n)):
        return False
    solve_lower(site.root, site.pull, n)
    site.density, site.log_root = site.pull[n], 0
    for i in range(n):
        site.log_root += log(site.root[i * n + i])
    return isfinite(site.density + dot(site.pull, site.pull, n))


cdef inline void add_by_chain_rule(
    double* out, Py_ssize_t n, const double* jacobian, double* survey, Py_ssize_t m, double* work
) noexcept nogil:
    """Adds a survey in m coordinates to one in the n that they depend on, as Gauss and Newton do.

    jacobian: n x m, often with rows of zeros. work: m + n.
    """
    cdef Py_ssize_t* listed = <Py_ssize_t*>(work + m)
    cdef Py_ssize_t count = 0, i, j
    cdef const double* row
    cdef bint counts
    mirror_lower(survey, m)
    for i in range(n):
        row, counts = jacobian + i * m, False
        clear(work, m)
        for j in range(m):
            if row[j]:
                add_scaled(work, row[j], survey + j * m, m)
                counts = True
        if counts:
            listed[count] = i
            count += 1
            for j in range(count):
                out[i * n + listed[j]] += dot(work, jacobian + listed[j] * m, m)
            out[n * n + i] += dot(row, survey + m * m, m)
    out[n * n + n] += survey[m * m + m]

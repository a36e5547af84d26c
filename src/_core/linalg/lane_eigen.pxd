# The eigenvalues and eigenvectors of a symmetric matrix in each lane, by cyclic Jacobi rotations.
# Every lane takes the same steps, which suits that method and no quicker one.

from linalg.lane_matrix cimport clear_lanes
from simd.lanes cimport abs_lanes, at_least, choose, lanes, less, mask_bits, splat, sqrt_lanes


cdef enum:
    MAX_CYCLES = 30  # convergence is quadratic, and takes under ten


cdef inline void diagonalise(lanes* a, lanes* vectors, Py_ssize_t n) noexcept nogil:
    """Leaves the eigenvalues on the diagonal of `a`, and an eigenvector in each row of `vectors`.

    `a` is positive definite, and has both of its triangles.
    """
    cdef Py_ssize_t i, j
    cdef int _cycle
    cdef bint rotated
    cdef lanes off
    clear_lanes(vectors, n * n)
    for i in range(n):
        vectors[i * n + i] = splat(1.0)
    for _cycle in range(MAX_CYCLES):
        rotated = False
        for i in range(n):
            for j in range(i + 1, n):
                off = a[i * n + j]
                if mask_bits(less(1e-26 * a[i * n + i] * a[j * n + j], off * off)):
                    rotate(a, vectors, n, i, j)
                    rotated = True
        if not rotated:
            return


cdef inline void rotate(
    lanes* a, lanes* vectors, Py_ssize_t n, Py_ssize_t i, Py_ssize_t j
) noexcept nogil:
    """By the smaller angle that makes element (i, j) zero."""
    cdef lanes off = a[i * n + j], first = a[i * n + i], second = a[j * n + j], one, other
    cdef lanes gap = 0.5 * (second - first)
    cdef lanes tangent = choose(less(gap, splat(0.0)), -off, off) / at_least(
        abs_lanes(gap) + sqrt_lanes(gap * gap + off * off), splat(1e-300)
    )
    cdef lanes cosine = splat(1.0) / sqrt_lanes(1.0 + tangent * tangent)
    cdef lanes sine = tangent * cosine
    cdef Py_ssize_t k
    for k in range(n):
        one, other = a[i * n + k], a[j * n + k]
        a[i * n + k], a[j * n + k] = cosine * one - sine * other, sine * one + cosine * other
        one, other = vectors[i * n + k], vectors[j * n + k]
        vectors[i * n + k] = cosine * one - sine * other
        vectors[j * n + k] = sine * one + cosine * other
    for k in range(n):
        a[k * n + i], a[k * n + j] = a[i * n + k], a[j * n + k]
    a[i * n + i], a[j * n + j] = first - tangent * off, second + tangent * off
    a[i * n + j], a[j * n + i] = splat(0.0), splat(0.0)

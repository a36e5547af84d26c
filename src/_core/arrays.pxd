# Pointers into NumPy arrays, checked for type, size and contiguity, and scratch memory. A pointer
# holds no reference, so the caller must keep its array alive.

from libc.stdint cimport int32_t, int64_t, uintptr_t

from mktbayes_random cimport STREAM_WORDS, Stream
from simd.lanes cimport LANES, lanes


cdef inline void* address(object array, str dtype, Py_ssize_t size) except NULL:
    if array.dtype != dtype or array.size != size or not array.flags.c_contiguous:
        raise ValueError(
            f"expected {size} contiguous {dtype} values, got {array.dtype} of shape {array.shape}"
        )
    return <void*><uintptr_t>array.ctypes.data


cdef inline double* as_doubles(object array, Py_ssize_t size) except NULL:
    return <double*>address(array, "float64", size)


cdef inline lanes* as_lanes(object array, Py_ssize_t size) except NULL:
    return <lanes*>address(array, "float64", size * LANES)


cdef inline int32_t* as_int32(object array, Py_ssize_t size) except NULL:
    return <int32_t*>address(array, "int32", size)


cdef inline int64_t* as_int64(object array, Py_ssize_t size) except NULL:
    return <int64_t*>address(array, "int64", size)


cdef inline Stream* as_streams(object array, Py_ssize_t size) except NULL:
    return <Stream*>address(array, "uint64", size * STREAM_WORDS)


cdef inline double* new_doubles(list owner, Py_ssize_t size) except NULL:
    """Zeroed scratch on cache lines of its own, which lives as long as `owner`."""
    import numpy

    array = numpy.zeros(size + 16)
    owner.append(array)
    return <double*>((<uintptr_t>array.ctypes.data + 63) // 64 * 64)


cdef inline lanes* new_lanes(list owner, Py_ssize_t size) except NULL:
    return <lanes*>new_doubles(owner, size * LANES)

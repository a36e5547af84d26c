"""What this processor and this build can do."""

cdef extern from *:
    """
    #if defined(__x86_64__) && !defined(_WIN32)
    #define MB_HAS_AVX2 (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
    #else
    #define MB_HAS_AVX2 0
    #endif
    #ifdef _OPENMP
    #define MB_HAS_OPENMP 1
    #else
    #define MB_HAS_OPENMP 0
    #endif
    """
    bint MB_HAS_AVX2
    bint MB_HAS_OPENMP


def has_avx2():
    return MB_HAS_AVX2


def has_openmp():
    return MB_HAS_OPENMP

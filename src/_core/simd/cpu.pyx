"""What this processor can do."""

# This asks the processor itself. `__builtin_cpu_supports` relies on the compiler's runtime library,
# and reports no features at all in a module that Zig has linked.
cdef extern from *:
    """
    #if defined(__x86_64__) && !defined(_WIN32)
    #include <cpuid.h>
    /* 0 for neither, 1 for AVX2 with FMA, and 2 for AVX-512 (F, DQ and VL) too. */
    static int mb_vector_level(void) {
        const unsigned needed = bit_AVX | bit_FMA | bit_OSXSAVE;
        const unsigned avx512 = bit_AVX512F | bit_AVX512DQ | bit_AVX512VL;
        const unsigned avx_registers = 0x06, avx512_registers = 0xE0;
        unsigned a, b, c, d, saved;
        if (!__get_cpuid(1, &a, &b, &c, &d) || (c & needed) != needed) return 0;
        __asm__ __volatile__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));  /* by the system */
        if ((saved & avx_registers) != avx_registers) return 0;
        if (!__get_cpuid_count(7, 0, &a, &b, &c, &d) || !(b & bit_AVX2)) return 0;
        return (saved & avx512_registers) == avx512_registers && (b & avx512) == avx512 ? 2 : 1;
    }
    #else
    #define mb_vector_level() 0
    #endif
    """
    int mb_vector_level()


cdef int LEVEL = mb_vector_level()  # once, because asking is slow in a virtual machine


def has_avx2():
    return LEVEL >= 1


def has_avx512():
    return LEVEL >= 2

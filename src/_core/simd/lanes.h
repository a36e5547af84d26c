/* A SIMD vector of four doubles, each of which is a "lane". The compiler maps it to AVX2, SSE2 or
 * NEON, so one source gives both the AVX2 and the portable build. MB_WIDE makes it eight, for
 * AVX-512. Only what Cython cannot express is here. */
#pragma once
#include <math.h>
#include <stddef.h>
#include <stdint.h>

#if !defined(__GNUC__) && !defined(__clang__)
#error "mktbayes needs GCC or Clang, for their vector extensions"
#endif
#ifdef __AVX2__
#include <immintrin.h>
#endif

#ifdef MB_WIDE
#define MB_LANES 8
#else
#define MB_LANES 4
#endif
#define MB_INLINE static inline __attribute__((always_inline))

typedef double mb_lanes __attribute__((vector_size(8 * MB_LANES), aligned(8)));
typedef uint64_t mb_words __attribute__((vector_size(8 * MB_LANES), aligned(8)));

#ifdef MB_WIDE
MB_INLINE mb_lanes mb_splat(double x) { return _mm512_set1_pd(x); }
MB_INLINE double mb_total(mb_lanes x) { return _mm512_reduce_add_pd(x); }
#else
MB_INLINE mb_lanes mb_splat(double x) { return (mb_lanes){x, x, x, x}; }
MB_INLINE mb_lanes mb_pack(double a, double b, double c, double d) {
    return (mb_lanes){a, b, c, d};
}
MB_INLINE double mb_total(mb_lanes x) { return (x[0] + x[2]) + (x[1] + x[3]); }
#endif
/* Lane l is at[l][i]. */
MB_INLINE mb_lanes mb_gather(double *const *at, ptrdiff_t i) {
#ifdef MB_WIDE
    return (mb_lanes){at[0][i], at[1][i], at[2][i], at[3][i], at[4][i], at[5][i], at[6][i], at[7][i]};
#else
    return (mb_lanes){at[0][i], at[1][i], at[2][i], at[3][i]};
#endif
}
MB_INLINE double mb_lane(mb_lanes x, int i) { return x[i]; }
MB_INLINE mb_lanes mb_abs(mb_lanes x) { return (mb_lanes)((mb_words)x & (UINT64_MAX >> 1)); }

/* Prefetches memory that will be read soon. Any address is safe. */
MB_INLINE void mb_prefetch(const mb_lanes *at) { __builtin_prefetch(at, 0, 2); }

/* A mask is a value whose lanes are all ones or all zeros. Comparing with NaN gives zeros. */
#if defined(__aarch64__) && !defined(__clang__)
/* GCC splits arithmetic between two NEON registers, but would compare one lane at a time. */
MB_INLINE mb_lanes mb_less(mb_lanes a, mb_lanes b) {
    typedef double half __attribute__((vector_size(16)));
    union { mb_lanes whole; half halves[2]; } x = {a}, y = {b}, mask;
    mask.halves[0] = (half)(x.halves[0] < y.halves[0]);
    mask.halves[1] = (half)(x.halves[1] < y.halves[1]);
    return mask.whole;
}
#else
MB_INLINE mb_lanes mb_less(mb_lanes a, mb_lanes b) { return (mb_lanes)(a < b); }
#endif
MB_INLINE mb_lanes mb_both(mb_lanes a, mb_lanes b) { return (mb_lanes)((mb_words)a & (mb_words)b); }

#ifdef MB_WIDE
MB_INLINE mb_lanes mb_choose(mb_lanes mask, mb_lanes yes, mb_lanes no) {
    return (mb_lanes)(((mb_words)mask & (mb_words)yes) | (~(mb_words)mask & (mb_words)no));
}
MB_INLINE int mb_mask_bits(mb_lanes mask) { return _mm512_movepi64_mask((__m512i)mask); }
MB_INLINE mb_lanes mb_sqrt(mb_lanes x) { return _mm512_sqrt_pd(x); }
MB_INLINE mb_lanes mb_at_most(mb_lanes x, mb_lanes limit) { return _mm512_min_pd(limit, x); }
MB_INLINE mb_lanes mb_at_least(mb_lanes x, mb_lanes limit) { return _mm512_max_pd(limit, x); }
#elif defined(__AVX2__)
MB_INLINE mb_lanes mb_choose(mb_lanes mask, mb_lanes yes, mb_lanes no) {
    return _mm256_blendv_pd(no, yes, mask);
}
MB_INLINE int mb_mask_bits(mb_lanes mask) { return _mm256_movemask_pd(mask); }
MB_INLINE mb_lanes mb_sqrt(mb_lanes x) { return _mm256_sqrt_pd(x); }
MB_INLINE mb_lanes mb_at_most(mb_lanes x, mb_lanes limit) { return _mm256_min_pd(limit, x); }
MB_INLINE mb_lanes mb_at_least(mb_lanes x, mb_lanes limit) { return _mm256_max_pd(limit, x); }
#else
MB_INLINE mb_lanes mb_choose(mb_lanes mask, mb_lanes yes, mb_lanes no) {
    return (mb_lanes)(((mb_words)mask & (mb_words)yes) | (~(mb_words)mask & (mb_words)no));
}
MB_INLINE int mb_mask_bits(mb_lanes mask) {
    mb_words m = (mb_words)mask;
    return (int)((m[0] & 1) | (m[1] & 2) | (m[2] & 4) | (m[3] & 8));
}
MB_INLINE mb_lanes mb_sqrt(mb_lanes x) {
    return (mb_lanes){sqrt(x[0]), sqrt(x[1]), sqrt(x[2]), sqrt(x[3])};
}
MB_INLINE mb_lanes mb_at_most(mb_lanes x, mb_lanes limit) {
    return mb_choose(mb_less(limit, x), limit, x);
}
MB_INLINE mb_lanes mb_at_least(mb_lanes x, mb_lanes limit) {
    return mb_choose(mb_less(x, limit), limit, x);
}
#endif

/* How many lanes of a are less than b's. */
MB_INLINE int mb_count_less(mb_lanes a, mb_lanes b) {
#ifdef MB_WIDE
    return __builtin_popcount(_mm512_cmp_pd_mask(a, b, _CMP_LT_OQ));
#else
    return 0x4332322132212110u >> 4 * mb_mask_bits(mb_less(a, b)) & 7; /* a table of bit counts */
#endif
}

/* Writes those lanes of a to `out`, which needs room for all, and returns how many they are. */
MB_INLINE int mb_keep_less(double *out, mb_lanes a, mb_lanes b) {
#ifdef MB_WIDE
    _mm512_storeu_pd(out, _mm512_maskz_compress_pd(_mm512_cmp_pd_mask(a, b, _CMP_LT_OQ), a));
#else
    int bits = mb_mask_bits(mb_less(a, b));
    if (!bits) return 0;
    for (int lane = 0, at = 0; lane < MB_LANES; at += bits >> lane++ & 1) out[at] = a[lane];
#endif
    return mb_count_less(a, b);
}

/* Adding this leaves a small number's nearest integer in the low bits. */
#define MB_ROUNDER 0x1.8p52

/* x times 2^n, given n + MB_ROUNDER. The result must not overflow or be subnormal. */
MB_INLINE mb_lanes mb_times_power_of_two(mb_lanes x, mb_lanes rounded) {
    return (mb_lanes)((mb_words)x + ((mb_words)rounded << 52));
}

/* Splits x > 0, not subnormal, into 2^exponent times a result between sqrt(1/2) and sqrt(2). */
MB_INLINE mb_lanes mb_split_exponent(mb_lanes x, mb_lanes *exponent) {
    const uint64_t one = 0x3FF0000000000000u, sqrt_half = 0x3FE6A09E667F3BCDu;
    mb_words moved = (mb_words)x + (one - sqrt_half);
    *exponent = (mb_lanes)((moved >> 52) | 0x4330000000000000u) - (0x1p52 + 1023);
    return (mb_lanes)((moved & (UINT64_MAX >> 12)) + sqrt_half);
}

/* Blackman and Vigna's xoshiro256++ recurrence, four generators side by side. */
#pragma once
#include <stdint.h>

/* word[i][lane] is word i of that lane's generator. Scalar draws advance only lane 0. */
typedef struct { uint64_t word[4][4]; } mb_stream;

#define MB_ROTATE(x, k) (((x) << (k)) | ((x) >> (64 - (k))))
#define MB_STEP(type, result, a, b, c, d) do { \
    type sum = a + d, carry = b << 17;         \
    result = MB_ROTATE(sum, 23) + a;           \
    c ^= a; d ^= b; b ^= c; a ^= d; c ^= carry; \
    d = MB_ROTATE(d, 45);                      \
} while (0)

/* u = (k + 1/2) / 2^52 for a random 52-bit k. So u is never 0 or 1, and 1 - u is exact. */
static inline double mb_uniform(mb_stream *s) {
    uint64_t bits;
    MB_STEP(uint64_t, bits, s->word[0][0], s->word[1][0], s->word[2][0], s->word[3][0]);
    return ((double)(int64_t)(bits >> 12) + 0.5) * 0x1p-52;
}

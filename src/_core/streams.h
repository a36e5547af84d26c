/* Blackman and Vigna's xoshiro256++ recurrence, four generators side by side. */
#pragma once
#include "lanes.h"

/* word[i][lane]. Single draws advance lane 0 alone. */
typedef struct { uint64_t word[4][MB_LANES]; } mb_stream;

#define MB_ROTATE(x, k) (((x) << (k)) | ((x) >> (64 - (k))))
#define MB_STEP(type, result, a, b, c, d) do { \
    type sum = a + d, carry = b << 17;         \
    result = MB_ROTATE(sum, 23) + a;           \
    c ^= a; d ^= b; b ^= c; a ^= d; c ^= carry; \
    d = MB_ROTATE(d, 45);                      \
} while (0)

/* Both give (k + 1/2) / 2^52: never 0 or 1, and 1 - u is exact. */
MB_INLINE double mb_uniform(mb_stream *s) {
    uint64_t bits;
    MB_STEP(uint64_t, bits, s->word[0][0], s->word[1][0], s->word[2][0], s->word[3][0]);
    return ((double)(int64_t)(bits >> 12) + 0.5) * 0x1p-52;
}

MB_INLINE mb_lanes mb_uniform_lanes(mb_stream *s) {
    mb_words *word = (mb_words *)s->word;
    mb_words bits, a = word[0], b = word[1], c = word[2], d = word[3];
    MB_STEP(mb_words, bits, a, b, c, d);
    word[0] = a; word[1] = b; word[2] = c; word[3] = d;
    return (mb_lanes)((bits >> 12) | 0x3FF0000000000000u) - (1 - 0x1p-53);
}

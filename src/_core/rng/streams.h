/* A mb_uniform in each lane. Eight lanes take two turns of a stream's four generators. */
#pragma once
#include "simd/lanes.h"
#include "mktbayes_random.h"

typedef uint64_t mb_four_words __attribute__((vector_size(32), aligned(8)));

MB_INLINE mb_four_words mb_next_words(mb_stream *s) {
    mb_four_words *word = (mb_four_words *)s->word;
    mb_four_words bits, a = word[0], b = word[1], c = word[2], d = word[3];
    MB_STEP(mb_four_words, bits, a, b, c, d);
    word[0] = a; word[1] = b; word[2] = c; word[3] = d;
    return bits;
}

MB_INLINE mb_lanes mb_uniform_lanes(mb_stream *s) {
#ifdef MB_WIDE
    __m512i first = _mm512_castsi256_si512((__m256i)mb_next_words(s));
    mb_words bits = (mb_words)_mm512_inserti64x4(first, (__m256i)mb_next_words(s), 1);
#else
    mb_words bits = mb_next_words(s);
#endif
    return (mb_lanes)((bits >> 12) | 0x3FF0000000000000u) - (1 - 0x1p-53);
}

/* Four of mb_uniform at once, one from each of a stream's generators. */
#pragma once
#include "simd/lanes.h"
#include "mktbayes_random.h"

MB_INLINE mb_lanes mb_uniform_lanes(mb_stream *s) {
    mb_words *word = (mb_words *)s->word;
    mb_words bits, a = word[0], b = word[1], c = word[2], d = word[3];
    MB_STEP(mb_words, bits, a, b, c, d);
    word[0] = a; word[1] = b; word[2] = c; word[3] = d;
    return (mb_lanes)((bits >> 12) | 0x3FF0000000000000u) - (1 - 0x1p-53);
}

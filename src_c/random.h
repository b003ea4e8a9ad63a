/* Counter-based random numbers: Philox4x32-10 (Salmon, Moraes, Dror and Shaw 2011), and Box-Muller for normal ones.
 * A number depends on its seed, stream and position alone, so it is independent of the order of evaluation. */
#ifndef HH_RANDOM_H
#define HH_RANDOM_H

#include "vector_math.h"

#define HH_PHILOX_ROUNDS 10

static void hh_expand_philox_keys(uint64_t seed, hh_bits keys[HH_PHILOX_ROUNDS][2]) {
    hh_bits zero = {0};
    keys[0][0] = zero + seed;
    keys[0][1] = zero + (seed >> 32);
    for (int round = 1; round < HH_PHILOX_ROUNDS; round++) {
        keys[round][0] = keys[round - 1][0] + 0x9E3779B9;
        keys[round][1] = keys[round - 1][1] + 0xBB67AE85;
    }
}

/* Each word is the low half of a lane. The high halves are undefined, and no product reads them. */
HH_INLINE void hh_philox_round(hh_bits word[4], const hh_bits key[2]) {
    hh_bits first = hh_wide_product(word[0], 0xD2511F53), second = hh_wide_product(word[2], 0xCD9E8D57);
    word[0] = (second >> 32) ^ (word[1] ^ key[0]);
    word[1] = second;
    word[2] = (first >> 32) ^ (word[3] ^ key[1]);
    word[3] = first;
}

/* Map a 32-bit word to the midpoint of one of 2^32 equal subintervals of (0, 1). */
HH_INLINE hh_vec hh_uniform(hh_bits word) {
    return hh_as_vec((word << 32 >> 12) | hh_as_bits(hh_splat(1.0))) - (1.0 - 0x1p-33);
}

/* The IR's `Random`. Each lane of `key` and `counter` is an integer below 2^52. */
HH_INLINE void hh_draw_four_uniforms(hh_vec key, hh_vec counter, uint64_t index, hh_vec *uniforms) {
    hh_bits zero = {0}, key_bits = hh_as_bits(key + 0x1p52), counter_bits = hh_as_bits(counter + 0x1p52);
    hh_bits keys[2] = {key_bits, key_bits << 12 >> 44};
    hh_bits word[4] = {counter_bits, counter_bits << 12 >> 44, zero + index, zero};
    for (int round = 0; round < HH_PHILOX_ROUNDS; round++, keys[0] += 0x9E3779B9, keys[1] += 0xBB67AE85)
        hh_philox_round(word, keys);
    for (int row = 0; row < 4; row++) uniforms[row] = hh_uniform(word[row]);
}

/* Fill four `rows`, each `vectors` long, with the standard normal numbers at `position` of consecutive streams,
 * or of those at `offsets` from `first_stream` if that is not null.
 * Each loop has one long dependency chain, so that its iterations overlap; the Philox loop interleaves two. */
HH_MAYBE_UNUSED static void hh_draw_four_normals(
    uint64_t seed, uint64_t first_stream, const double *offsets, uint64_t position, int64_t vectors, hh_vec *rows) {
    hh_vec *radii = rows, *turns = rows + 2 * vectors;
    hh_bits zero = {0}, stream = zero, keys[HH_PHILOX_ROUNDS][2];
    hh_expand_philox_keys(seed, keys);
    HH_EACH_LANE HH_LANE(stream, lane) = first_stream + lane;

    for (int64_t k = 0; k < vectors; k += 2) {
        hh_bits word[2][4];
        for (int j = 0; j < 2; j++, stream += HH_LANES) {
            if (offsets && k + j < vectors) {
                HH_EACH_LANE HH_LANE(stream, lane) = first_stream + (int64_t)offsets[(k + j) * HH_LANES + lane];
            }
            word[j][0] = zero + position;
            word[j][1] = zero + (position >> 32);
            word[j][2] = stream;
            word[j][3] = stream >> 32;
        }
        for (int round = 0; round < HH_PHILOX_ROUNDS; round++)
            for (int j = 0; j < 2; j++) hh_philox_round(word[j], keys[round]);
        for (int j = 0; j < 2 && k + j < vectors; j++)
            for (int row = 0; row < 4; row++) rows[row * vectors + k + j] = hh_uniform(word[j][row]);
    }
    for (int64_t k = 0; k < 2 * vectors; k++) radii[k] = hh_log_of_normal(radii[k]);
    for (int64_t k = 0; k < 2 * vectors; k++) {
        hh_vec radius = hh_sqrt(-2.0 * radii[k]), cosine, sine;
        hh_cos_sin(turns[k], &cosine, &sine);
        radii[k] = radius * cosine;
        turns[k] = radius * sine;
    }
}

#endif

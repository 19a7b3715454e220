#ifndef TESTS_STRESS_RANDOM_H
#define TESTS_STRESS_RANDOM_H

#include <stdbool.h>
#include <stdint.h>

/* SplitMix64: any state will do, and neighbouring states give unrelated numbers. */
static inline uint64_t draw(uint64_t *state)
{
    uint64_t bits = *state += UINT64_C(0x9e3779b97f4a7c15);

    bits = (bits ^ bits >> 30) * UINT64_C(0xbf58476d1ce4e5b9);
    bits = (bits ^ bits >> 27) * UINT64_C(0x94d049bb133111eb);
    return bits ^ bits >> 31;
}

static inline int draw_below(uint64_t *state, int bound)
{
    return (int)(draw(state) % (uint64_t)bound);
}

#endif

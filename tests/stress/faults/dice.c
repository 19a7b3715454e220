/* Every atomic is relaxed, so that it orders nothing on the library's behalf. */
#include <stdatomic.h>

#include "stress/faults/faults.h"
#include "stress/random.h"

static struct die {
    _Alignas(64) atomic_uint period;
    atomic_bool has_just_struck;
    _Atomic uint64_t state;
    atomic_long struck;
} dice[FAULT_KINDS];

void faults_seed(uint64_t seed)
{
    for (int fault = 0; fault < FAULT_KINDS; fault++)
        atomic_store_explicit(&dice[fault].state, draw(&seed), memory_order_relaxed);
}

void faults_set_period(enum fault fault, unsigned period)
{
    atomic_store_explicit(&dice[fault].period, period, memory_order_relaxed);
}

bool fault_strikes(enum fault fault)
{
    struct die *die = &dice[fault];
    unsigned period = atomic_load_explicit(&die->period, memory_order_relaxed);

    if (!period)
        return false;
    /* Shortages tend to last, and only then does a fallback fail too. */
    if (atomic_load_explicit(&die->has_just_struck, memory_order_relaxed))
        period = 2;

    uint64_t state = atomic_fetch_add_explicit(&die->state, 1, memory_order_relaxed);
    bool strikes = draw(&state) % period == 0;

    atomic_store_explicit(&die->has_just_struck, strikes, memory_order_relaxed);
    atomic_fetch_add_explicit(&die->struck, strikes, memory_order_relaxed);
    return strikes;
}

long faults_struck(enum fault fault)
{
    return atomic_load_explicit(&dice[fault].struck, memory_order_relaxed);
}

/* Signals for every thread of the process. */
#ifndef TESTS_STRESS_SIGNALS_H
#define TESTS_STRESS_SIGNALS_H

#include <stdbool.h>
#include <stdint.h>

/* A local buffer, which lies on the unsafe stack in a hardened build. */
struct canary {
    volatile uintptr_t words[48];
};

void canary_fill(struct canary *canary);
bool canary_is_whole(const struct canary *canary);

/* Installs the handlers, and starts the thread that sends. */
void start_signals(void);

void allow_signals(bool allowed);

#endif

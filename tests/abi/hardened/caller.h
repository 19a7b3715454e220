#ifndef TESTS_ABI_CALLER_H
#define TESTS_ABI_CALLER_H

#include <stdint.h>

void caller_find_thunks(uintptr_t *low, uintptr_t *high);

/* Returns 2 * (value + 1) + 10. */
int caller_call_in_every_way(int value);

#endif

/* What each architecture's patterns.S supplies. */
#ifndef TESTS_ARCH_PATTERNS_H
#define TESTS_ARCH_PATTERNS_H

#include <stdint.h>

/*
 * Calls `fn(arg)` with a distinct value, made from `seed`, in each callee-saved register. Returns a
 * bit for each that came back changed.
 */
uint64_t call_with_patterns(void *(*fn)(void *), void *arg, uint64_t seed);

/* The control: it changes every callee-saved register. */
void *break_the_convention(void *unused);

#ifdef __x86_64__
#define CALLEE_SAVED_REGISTERS 6
#else
#define CALLEE_SAVED_REGISTERS 19
#endif

#endif

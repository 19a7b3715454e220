/* One program, run under each sanitizer and Valgrind. Its argument names a scenario. */
#ifndef TESTS_DEBUG_WATCHED_SCENARIO_H
#define TESTS_DEBUG_WATCHED_SCENARIO_H

#include <stdio.h>
#include <stdlib.h>

#include <sfiber.h>

#define FRAME __attribute__((noinline))

#define REQUIRE(condition)                                                                         \
    ((condition) ? (void)0 : (fprintf(stderr, "%s:%d: failed\n", __FILE__, __LINE__), abort()))

/* main() finds it by its name. */
#ifdef __cplusplus
#define SCENARIO(name) extern "C" void scenario_##name(void)
#else
#define SCENARIO(name) void scenario_##name(void)
#endif

SFIBER_BEGIN_DECLS

/* Makes the compiler believe that the memory is read and written. */
void escape(volatile void *pointer);

/* Writes a large local array, where a stale poison or an earlier thread's access would show. */
void fill_a_frame(void);

sfiber *create(const char *name, sfiber_fn *fn, void *arg);
sfiber_task *spawn_on(int worker, const char *name, sfiber_fn *fn, void *arg);
void *join(sfiber_task *task);
void run_on_three_workers(sfiber_fn *fn);

SFIBER_END_DECLS

#endif

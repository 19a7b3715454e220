/*
 * Tells AddressSanitizer, ThreadSanitizer and Valgrind about fibers. They are found at run time,
 * so one build serves with and without them. With one present every gate is shut, and the fast
 * path of the switch never has to ask.
 */
#ifndef SF_FIBER_TOOLS_H
#define SF_FIBER_TOOLS_H

#include "fiber/fiber.h"

/*
 * For a function that is entered as one fiber and left, as far as a sanitizer knows, as another;
 * and for one that looks, on purpose, at dead frames or at what another thread is changing.
 */
#if __has_attribute(disable_sanitizer_instrumentation) && !defined(SFIBER_HARDENED)
#define SF_UNSEEN_BY_SANITIZERS __attribute__((disable_sanitizer_instrumentation))
#else
#define SF_UNSEEN_BY_SANITIZERS __attribute__((no_sanitize("address", "thread")))
#endif

/* Set once, before the first thread is set up. The calls below it need it to be true. */
extern bool sf_tools_present;
void sf_tools_detect(void);

void sf_tools_add_thread(sfiber *own);
void sf_tools_add_fiber(sfiber *fiber);
void sf_tools_remove_fiber(sfiber *fiber);

/* sf_arch_switch_unchecked() between the two calls below. */
void *sf_tools_switch(sfiber *self, sfiber *to, void *value);
void sf_tools_leave(sfiber *self, sfiber *to);
void sf_tools_arrive(sfiber *self);

/* Brackets reads of dead frames, which Valgrind would report. It needs no tool to be present. */
void sf_tools_hush(bool hush);

#endif

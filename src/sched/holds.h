/*
 * What sfiber-hooks keeps in each task, and the stall report reads. Two libraries share these
 * layouts and numbers, so a new reason goes at the end.
 */
#ifndef SF_SCHED_HOLDS_H
#define SF_SCHED_HOLDS_H

#include <stdint.h>

/* A hold is one reason why a task's calls of libc may not park. */
enum sf_hold {
    SF_HOLD_MUTEX,
    SF_HOLD_C11_MUTEX,
    SF_HOLD_RWLOCK,
    SF_HOLD_SPIN_LOCK,
    SF_HOLD_STREAM,
    SF_HOLD_ONCE,
    SF_HOLD_STATIC,
    SF_HOLD_SIGNAL_HANDLER,
    SF_HOLD_FORK,
    SF_HOLD_NAME_SERVICE,
    SF_HOLD_DISABLED,
    SF_HOLD_HOOKED_CALL,
    SF_HOLD_KINDS,
};

/* A task's word. A signal handler changes it too, and puts it back. */
struct sf_hooked_task {
    uint32_t holds : 27;
    uint32_t nested : 1;   /* its latest call shared Python's thread state with a parked task */
    uint32_t refusals : 4; /* calls that failed because it is cancelled; it stops counting early */
};

/* The holds by kind, modulo 256. They are only for reports, and valid only while there is one. */
union sf_hold_counts {
    uint8_t of[16];
    uint64_t words[2];
};

_Static_assert(sizeof(struct sf_hooked_task) == sizeof(uint32_t), "sfiber_hook_path_() says so");
_Static_assert(SF_HOLD_KINDS <= sizeof(union sf_hold_counts), "each kind has a byte");

#endif

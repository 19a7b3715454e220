#ifndef SF_SYNC_ONCE_H
#define SF_SYNC_ONCE_H

#include <sfiber/once.h>

#include "fiber/undo.h"
#include "sched/waiters.h"

/* What lies in a sfiber_once. */
struct __attribute__((may_alias)) sf_once {
    struct sf_source source; /* its lock guards the rest; its owner's reference is never given up */
    _Atomic bool done;
    void *runner;           /* names the task or thread that runs its function, or NULL */
    sfiber_task *task;      /* the same if that is a task, for lists */
    struct sf_list waiters; /* not set up until the first call */
    struct sf_undo undo;    /* the runner's */
};

_Static_assert(sizeof(struct sf_once) <= sizeof(sfiber_once), "the public size is fixed");

#endif

#ifndef SF_SYNC_MUTEX_H
#define SF_SYNC_MUTEX_H

#include <sfiber/sync.h>

#include "sched/waiters.h"

/* In sfiber_mutex.state: an unlock must look at `waiters`. It changes only under the lock. */
#define SF_MUTEX_AWAITED UINT64_C(1)

struct sfiber_mutex {
    struct sf_source source; /* its lock guards `waiters`, `woken` and writes to `line` */
    _Atomic uint64_t state;  /* twice the holder's ticket, or 0; and SF_MUTEX_AWAITED */

    /* The last holder's, and never followed, since it may have ended. */
    sfiber_task *_Atomic holder;
    struct sf_worker *_Atomic worker;

    struct sf_list waiters;
    struct sf_contender *woken;    /* the longest waiter, from its wake until it tries again */
    _Atomic sfiber_time woken_due; /* its `due`, or 0 */
    _Atomic unsigned line;         /* the waiters, and some that have given up */
    _Atomic unsigned spin_skips;   /* contenders that should not spin, as one did in vain */
    bool barging;                  /* constant */
};

/* A task needs no lock to see its own ticket. */
static inline bool sf_mutex_held_by(sfiber_mutex *mutex, const sfiber_task *task)
{
    return task && task->ticket && sf_peek(mutex->state) >> 1 == task->ticket;
}

#endif

#ifndef SF_SYNC_MUTEX_H
#define SF_SYNC_MUTEX_H

#include <sfiber/sync.h>

#include "sched/waiters.h"

struct sfiber_mutex {
    struct sf_source source;     /* its lock guards the rest */
    _Atomic uint64_t ticket;     /* the holder's, or 0; a task needs no lock to see its own */
    sfiber_task *_Atomic holder; /* for task lists only, since it may have ended */
    struct sf_list waiters;
};

static inline bool sf_mutex_held_by(sfiber_mutex *mutex, const sfiber_task *task)
{
    return task && task->ticket && sf_peek(mutex->ticket) == task->ticket;
}

#endif

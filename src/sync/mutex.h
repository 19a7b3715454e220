#ifndef SF_SYNC_MUTEX_H
#define SF_SYNC_MUTEX_H

#include <sfiber/sync.h>

#include "sched/task.h"

struct sfiber_mutex {
    struct sf_lock lock;         /* guards the rest */
    sfiber_task *_Atomic holder; /* or NULL; a task needs no lock to see whether it is that */
    struct sf_list waiters;
};

static inline bool sf_mutex_held_by(sfiber_mutex *mutex, const sfiber_task *task)
{
    return task && sf_peek(mutex->holder) == task;
}

#endif

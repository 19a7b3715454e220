#include <limits.h>
#include <stdlib.h>

#include <sfiber/sync.h>

#include "sched/waiters.h"

struct sfiber_sem {
    struct sf_source source; /* its lock guards the rest */
    unsigned permits;        /* 0 while anyone waits: a release goes straight to a waiter */
    struct sf_list waiters;
};

int sfiber_sem_create(sfiber_sem **out, unsigned count)
{
    if (!out)
        return -EINVAL;

    sfiber_sem *sem = calloc(1, sizeof *sem);

    if (!sem)
        return -ENOMEM;
    sem->permits = count;
    sf_list_init(&sem->waiters);
    *out = sem;
    return 0;
}

int sfiber_sem_acquire(sfiber_sem *sem, sfiber_time deadline)
{
    struct sf_worker *worker = sf_this_worker;
    struct sf_waiter waiter;
    int error = sem ? sf_wait_checkpoint() : -EINVAL;

    if (error)
        return error;
    sf_lock_acquire(&sem->source.lock);
    if (sem->permits) {
        sem->permits--;
        sf_lock_release(&sem->source.lock);
        return 0;
    }
    sf_waiters_add(&sem->waiters, &waiter, sf_begin(worker, SF_WAIT_SEM, sem));
    sf_lock_release(&sem->source.lock);
    return sf_waiter_park(worker, &waiter, &sem->source, deadline);
}

int sfiber_sem_release(sfiber_sem *sem)
{
    if (!sem)
        return -EINVAL;

    sf_lock_acquire(&sem->source.lock);
    struct sf_waiter *waiter = sf_waiters_claim(&sem->source, &sem->waiters);
    bool overflows = sem->permits == UINT_MAX;
    if (!waiter && !overflows)
        sem->permits++;
    sf_lock_release(&sem->source.lock);

    if (waiter)
        sf_waiter_wake(waiter, 0);
    return overflows ? -EOVERFLOW : 0;
}

void sfiber_sem_destroy(sfiber_sem *sem)
{
    if (!sem)
        return;
    sf_waiters_expect_none(&sem->waiters, "a semaphore");
    sf_source_release(&sem->source);
}

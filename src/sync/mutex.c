#include "sync/mutex.h"

#include <stdlib.h>

int sfiber_mutex_create(sfiber_mutex **out)
{
    if (!out)
        return -EINVAL;

    sfiber_mutex *mutex = calloc(1, sizeof *mutex);

    if (!mutex)
        return -ENOMEM;
    sf_list_init(&mutex->waiters);
    *out = mutex;
    return 0;
}

static uint64_t new_ticket(void)
{
    static _Atomic uint64_t issued;

    return atomic_fetch_add_explicit(&issued, 1, memory_order_relaxed) + 1;
}

static void set_holder(sfiber_mutex *mutex, sfiber_task *task)
{
    sf_poke(mutex->ticket, task ? task->ticket : 0);
    sf_poke(mutex->holder, task);
}

int sfiber_mutex_lock(sfiber_mutex *mutex, sfiber_time deadline)
{
    int error = mutex ? sf_wait_checkpoint() : -EINVAL;

    if (error)
        return error;

    struct sf_worker *worker = sf_this_worker;
    sfiber_task *self = sf_peek(worker->current);
    struct sf_waiter waiter;

    if (sf_mutex_held_by(mutex, self))
        return -EDEADLK;
    if (!self->ticket)
        self->ticket = new_ticket();
    sf_lock_acquire(&mutex->source.lock);
    if (!sf_peek(mutex->ticket)) {
        set_holder(mutex, self);
        sf_lock_release(&mutex->source.lock);
        return 0;
    }
    sf_waiters_add(&mutex->waiters, &waiter, sf_begin(worker, SF_WAIT_MUTEX, mutex));
    sf_lock_release(&mutex->source.lock);
    return sf_waiter_park(worker, &waiter, &mutex->source, deadline);
}

int sfiber_mutex_unlock(sfiber_mutex *mutex)
{
    if (!mutex)
        return -EINVAL;
    if (!sf_mutex_held_by(mutex, sfiber_task_self()))
        return -EPERM;

    /* It passes straight to the next waiter, so that no newcomer can overtake. */
    sf_lock_acquire(&mutex->source.lock);
    struct sf_waiter *next = sf_waiters_claim(&mutex->source, &mutex->waiters);
    set_holder(mutex, next ? next->wait->task : NULL);
    sf_lock_release(&mutex->source.lock);
    if (next)
        sf_waiter_wake(next, 0);
    return 0;
}

void sfiber_mutex_destroy(sfiber_mutex *mutex)
{
    if (!mutex)
        return;
    sf_waiters_expect_none(&mutex->waiters, "a mutex");
    sf_source_release(&mutex->source);
}

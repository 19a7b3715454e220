/* A first-come list of waits on one source, such as a channel or a lock. The source locks it. */
#ifndef SF_SCHED_WAITERS_H
#define SF_SCHED_WAITERS_H

#include "sched/dispatch.h"

/*
 * The first member of whatever has waiters, which comes from malloc(). A waker drops the waiters
 * that have timed out or been cancelled, and its caller may then destroy the source. They have yet
 * to take the lock and learn of that, so each keeps the memory until it has. Zero is a new source.
 */
struct sf_source {
    struct sf_lock lock;
    unsigned dropped; /* references besides the owner's */
};

/* Gives up a reference. The last frees the source. */
void sf_source_release(struct sf_source *source);

/* Lies on the waiter's stack. */
struct sf_waiter {
    struct sf_list link;
    struct sf_wait *wait;
    void *item; /* what a channel sends from, or receives into */
    int index;  /* which of the wait's reasons this is: its outcome, if this one wins */
    int result; /* of the operation, from the winner */
    bool sole;  /* the wait has no other source */
};

/* Takes out the first waiter that can still be claimed, and claims it. NULL if there is none. */
SF_INLINE struct sf_waiter *sf_waiters_claim(struct sf_source *source, struct sf_list *waiters)
{
    while (!sf_list_empty(waiters)) {
        struct sf_waiter *waiter = SF_CONTAINER_OF(waiters->next, struct sf_waiter, link);

        sf_list_remove(&waiter->link);
        if (sf_likely(sf_claim(waiter->wait, waiter->sole)))
            return waiter;
        source->dropped++;
    }
    return NULL;
}

/* Call it after releasing the source's lock: the waiter may free the source at once. */
SF_INLINE void sf_waiter_wake(struct sf_waiter *waiter, int result)
{
    waiter->result = result;
    sf_wake(waiter->wait, waiter->index);
}

/* Claims every waiter, releases the source's lock, and wakes them. */
void sf_waiters_release_all(struct sf_source *source, struct sf_list *waiters, int result);

/* Takes out a waiter that did not win. The source may be gone afterwards. */
void sf_waiter_withdraw(struct sf_source *source, struct sf_waiter *waiter);

/* Stops the program if `what`, which is being destroyed, has waiters. */
void sf_waiters_expect_none(const struct sf_list *waiters, const char *what);

/* The checkpoint of a call that blocks an ordinary thread, for which `worker` is NULL. */
SF_INLINE int sf_checkpoint_if_task(struct sf_worker *worker)
{
    return sf_likely(worker) ? sf_checkpoint(worker, sf_peek(worker->current)) : 0;
}

SF_INLINE struct sf_wait *sf_begin(struct sf_worker *worker, enum sf_wait_kind kind,
                                   const void *object)
{
    if (sf_unlikely(!worker))
        return sf_wait_begin(kind, (intptr_t)object);
    return sf_wait_open(&sf_peek(worker->current)->wait, kind, (intptr_t)object);
}

/* Makes `waiters` the one source of `wait`. */
SF_INLINE void sf_waiters_add(struct sf_list *waiters, struct sf_waiter *waiter,
                              struct sf_wait *wait)
{
    waiter->wait = wait;
    waiter->index = 0;
    waiter->sole = true;
    sf_list_push_back(waiters, &waiter->link);
}

/* Parks as sf_park() does, the source unlocked. Returns the winner's result, or why none came. */
SF_INLINE int sf_waiter_park(struct sf_worker *worker, struct sf_waiter *waiter,
                             struct sf_source *source, sfiber_time deadline)
{
    int outcome = sf_park(worker, waiter->wait, deadline);

    if (sf_likely(outcome == 0))
        return waiter->result; // NOLINT(*.UndefReturn): the winner has set it.
    sf_waiter_withdraw(source, waiter);
    return outcome;
}

#endif

#include "sync/mutex.h"

#include <stdlib.h>

#include "base/fatal.h"
#include "sched/clock.h"
#include "sync/ticket.h"

/*
 * A holder on another worker is likely to be running, and done before a parked task could be woken.
 * Each look takes the mutex's cache line from it, so the pauses between looks grow.
 */
#define FIRST_SPIN_PAUSE (SF_MICROSECOND / 2)
#define LONGEST_SPIN_PAUSE (4 * SF_MICROSECOND)
#define LINGER_PAUSE (SF_MICROSECOND / 20)

/* With SFIBER_MUTEX_BARGING, a waiter that has waited so long is not overtaken again. */
#define PATIENCE SF_MILLISECOND

enum {
    LOOKS_MOST = 15,
    LINGER_LOOKS = 100,
    LONG_LINE = 16,
    SKIPS_AFTER_VAIN_SPIN = 8,
    TRY_AGAIN = 1, /* a waiter's result, where 0 says that it holds the mutex */
};

struct sf_contender {
    struct sf_waiter waiter;
    sfiber_time due; /* from when it must not be overtaken; 0 for always */
};

int sfiber_mutex_create_with(sfiber_mutex **out, unsigned flags)
{
    if (!out || (flags & ~SFIBER_MUTEX_BARGING))
        return -EINVAL;

    sfiber_mutex *mutex = calloc(1, sizeof *mutex);

    if (!mutex)
        return -ENOMEM;
    sf_list_init(&mutex->waiters);
    mutex->barging = flags & SFIBER_MUTEX_BARGING;
    *out = mutex;
    return 0;
}

int sfiber_mutex_create(sfiber_mutex **out)
{
    return sfiber_mutex_create_with(out, 0);
}

SF_INLINE void note_holder(sfiber_mutex *mutex, sfiber_task *task)
{
    sf_poke(mutex->holder, task);
    sf_poke(mutex->worker, sf_peek(task->worker));
}

/* Changes the state from `*seen`, or else says there what it is. */
// NOLINTNEXTLINE(readability-non-const-parameter): the exchange writes to it.
SF_INLINE bool try_to_take(sfiber_mutex *mutex, sfiber_task *self, uint64_t *seen, bool awaited)
{
    /* Acquire: pairs with the releases in unlocking, for all that the last holder wrote. */
    if (!atomic_compare_exchange_strong_explicit(&mutex->state, seen, self->ticket << 1 | awaited,
                                                 memory_order_acquire, memory_order_relaxed))
        return false;
    sf_order_acquire(&mutex->state);
    note_holder(mutex, self);
    return true;
}

/* No other task of this worker runs meanwhile, so none can tell that it was not yet in line. */
static bool spin_for(sfiber_mutex *mutex, sfiber_task *self, sfiber_time deadline)
{
    unsigned skips = sf_peek(mutex->spin_skips);
    uint64_t state = sf_peek(mutex->state);

    if ((!mutex->barging && (state & SF_MUTEX_AWAITED)) || sf_peek(mutex->worker) == sf_this_worker)
        return false;
    if (skips) {
        sf_poke(mutex->spin_skips, skips - 1);
        return false;
    }

    sfiber_time pause = FIRST_SPIN_PAUSE;

    for (unsigned looks = 0; looks < LOOKS_MOST; looks++) {
        if (sf_has_passed(deadline))
            return false;
        sf_pause_for(pause);
        pause += pause < LONGEST_SPIN_PAUSE ? pause : 0;
        state = 0; /* not read first: it would be taken again by the time of the exchange */
        if (try_to_take(mutex, self, &state, false))
            return true;
        if (!mutex->barging && (state & SF_MUTEX_AWAITED))
            return false;
    }
    sf_poke(mutex->spin_skips, SKIPS_AFTER_VAIN_SPIN);
    return false;
}

/*
 * Once a line has formed, each task that gets the mutex soon joins its end again, so the order
 * repeats, and every change of worker in it costs many times what the rest does. A task whose
 * worker is idle anyway can come late, just ahead of the next of that worker's. If it does so by
 * chance, the line sorts itself into a run for each worker.
 */
static void linger(struct sf_worker *worker, sfiber_mutex *mutex, sfiber_time deadline)
{
    if (worker->ready.head || !worker->expects_reply || sf_peek(mutex->worker) == worker ||
        sf_peek(mutex->line) < LONG_LINE || __builtin_parityll((uint64_t)sfiber_now()))
        return;
    for (unsigned looks = 0;
         looks < LINGER_LOOKS && !sf_mail_waiting(&worker->mailbox) && !sf_has_passed(deadline);
         looks++)
        sf_pause_for(LINGER_PAUSE);
}

/* With the lock held: takes the mutex if it is free, and otherwise marks it as awaited. */
static bool take_or_mark(sfiber_mutex *mutex, sfiber_task *self)
{
    for (uint64_t state = sf_peek(mutex->state);;) {
        if (!state) {
            if (try_to_take(mutex, self, &state, !sf_list_empty(&mutex->waiters)))
                return true;
        } else if ((state & SF_MUTEX_AWAITED) ||
                   atomic_compare_exchange_strong_explicit(
                       &mutex->state, &state, state | SF_MUTEX_AWAITED, memory_order_relaxed,
                       memory_order_relaxed)) {
            return false;
        }
    }
}

SF_INLINE void note_woken(sfiber_mutex *mutex, struct sf_contender *woken)
{
    mutex->woken = woken;
    sf_poke(mutex->woken_due, woken ? woken->due : 0);
}

SF_NOINLINE static int contend(struct sf_worker *worker, sfiber_mutex *mutex, sfiber_time deadline)
{
    sfiber_task *self = sf_peek(worker->current);

    if (sf_mutex_held_by(mutex, self))
        return -EDEADLK;

    struct sf_contender contender = {.due = mutex->barging ? sfiber_now() + PATIENCE : 0};

    if (spin_for(mutex, self, deadline))
        return 0;
    if (!mutex->barging)
        linger(worker, mutex, deadline);

    for (bool retries = false;; retries = true) {
        sf_lock_acquire(&mutex->source.lock);
        if (mutex->woken == &contender)
            note_woken(mutex, NULL);

        /* It may have been handed the mutex on its way here. */
        int result = sf_mutex_held_by(mutex, self) || take_or_mark(mutex, self) ? 0 : TRY_AGAIN;

        if (result && retries && sf_task_must_stop(self))
            result = -ECANCELED;
        if (result != TRY_AGAIN) {
            sf_lock_release(&mutex->source.lock);
            return result;
        }
        sf_poke(mutex->line, sf_peek(mutex->line) + 1);
        /* One that was overtaken goes back to the head of the line. */
        sf_waiters_add(retries ? mutex->waiters.next : &mutex->waiters, &contender.waiter,
                       sf_begin(worker, SF_WAIT_MUTEX, mutex));
        sf_lock_release(&mutex->source.lock);

        result = sf_waiter_park(worker, &contender.waiter, &mutex->source, deadline);
        if (result != TRY_AGAIN)
            return result;
    }
}

int sfiber_mutex_lock(sfiber_mutex *mutex, sfiber_time deadline)
{
    struct sf_worker *worker = sf_this_worker;

    if (sf_unlikely(!mutex || !worker))
        return mutex ? -SFIBER_ENOTASK : -EINVAL;

    sfiber_task *self = sf_peek(worker->current);
    int error = sf_checkpoint(worker, self);
    uint64_t unlocked = 0;

    if (sf_unlikely(error))
        return error;
    sf_ticket_of(self);
    if (sf_likely(!sf_peek(mutex->state) && try_to_take(mutex, self, &unlocked, false)))
        return 0;
    return contend(worker, mutex, deadline);
}

/*
 * Passes the mutex straight to the longest waiter, so that no newcomer can overtake. Or else frees
 * it, and leaves it to that waiter to mark it again for those behind.
 */
SF_NOINLINE static void unlock_for_waiter(sfiber_mutex *mutex)
{
    uint64_t state = 0;
    int result = 0;

    sf_lock_acquire(&mutex->source.lock);

    struct sf_waiter *parked =
        mutex->woken ? NULL : sf_waiters_claim(&mutex->source, &mutex->waiters);
    struct sf_contender *next =
        parked ? SF_CONTAINER_OF(parked, struct sf_contender, waiter) : mutex->woken;

    if (next && next->due && sfiber_now() < next->due) {
        note_woken(mutex, next);
        result = TRY_AGAIN;
    } else if (next) {
        sfiber_task *task = next->waiter.wait->task;

        state = task->ticket << 1 | !sf_list_empty(&mutex->waiters);
        note_woken(mutex, NULL);
        note_holder(mutex, task);
    }
    sf_poke(mutex->line, sf_list_empty(&mutex->waiters) ? 0 : sf_peek(mutex->line) - !!parked);
    atomic_store_explicit(&mutex->state, state, memory_order_release);
    sf_lock_release(&mutex->source.lock);
    if (parked)
        sf_waiter_wake(parked, result);
}

/* A waiter that was woken to try again grows older while it waits for its worker. */
SF_INLINE bool woken_is_due(sfiber_mutex *mutex)
{
    sfiber_time due = sf_peek(mutex->woken_due);

    return sf_unlikely(due) && sfiber_now() >= due;
}

int sfiber_mutex_unlock(sfiber_mutex *mutex)
{
    if (sf_unlikely(!mutex))
        return -EINVAL;

    sfiber_task *self = sf_this_worker ? sf_peek(sf_this_worker->current) : NULL;

    if (sf_unlikely(!sf_mutex_held_by(mutex, self)))
        return sf_check_not_held("sfiber_mutex_unlock", mutex);

    uint64_t state = sf_peek(mutex->state);

    sf_order_release(&mutex->state);
    /* Release: for the next holder. It is the last touch, so that one may free the mutex. */
    if ((state & SF_MUTEX_AWAITED) || woken_is_due(mutex) ||
        !atomic_compare_exchange_strong_explicit(&mutex->state, &state, 0, memory_order_release,
                                                 memory_order_relaxed))
        unlock_for_waiter(mutex);
    return 0;
}

void sfiber_mutex_destroy(sfiber_mutex *mutex)
{
    if (!mutex)
        return;
    /* The unlock before the caller's own may not have let the lock go yet. */
    sf_lock_acquire(&mutex->source.lock);
    sf_waiters_expect_none(&mutex->waiters, "a mutex");
    if (mutex->woken)
        sf_fatal("a mutex was destroyed while it had waiters");
    sf_lock_release(&mutex->source.lock);
    sf_source_release(&mutex->source);
}

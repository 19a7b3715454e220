#include "sched/balance.h"

#include "sched/dispatch.h"
#include "sched/runtime.h"

static struct sf_worker *neighbour(struct sf_worker *worker, unsigned distance)
{
    sfiber_runtime *runtime = worker->runtime;

    return &runtime->workers[(worker->index + distance) % runtime->worker_count];
}

/* A tie goes to `first`. */
static struct sf_worker *least_loaded(struct sf_worker *first)
{
    struct sf_worker *best = first;

    for (unsigned i = 1; i < first->runtime->worker_count; i++) {
        struct sf_worker *other = neighbour(first, i);

        if (sf_peek(other->share.load) < sf_peek(best->share.load))
            best = other;
    }
    return best;
}

/* Sees to it that a sleeping worker, if there is one, will look for tasks to steal. */
static void post_lookout(sfiber_runtime *runtime)
{
    for (unsigned i = 0; i < runtime->worker_count; i++) {
        if (atomic_load(&runtime->workers[i].mailbox.sleep) == SF_DOZING)
            return;
    }
    for (unsigned i = 0; i < runtime->worker_count; i++) {
        if (sf_mail_rouse(&runtime->workers[i]))
            return;
    }
}

static void offer(struct sf_worker *target, sfiber_task *task)
{
    sfiber_runtime *runtime = target->runtime;
    struct sf_share *share = &target->share;

    task->queued_at = sfiber_now();
    sf_lock_acquire(&share->lock);
    sf_queue_push_back(&share->queue, task);
    /* These are mail: they come before any look at who sleeps. */
    atomic_fetch_add(&share->unstarted, 1);
    atomic_fetch_add(&runtime->offers, 1);
    sf_lock_release(&share->lock);

    if (target == sf_this_worker)
        sf_balance_queue_starter(target);
    if (!sf_mail_rouse(target))
        post_lookout(runtime);
}

void sf_balance_place(sfiber_task *task, unsigned wanted)
{
    sfiber_runtime *runtime = task->runtime;
    struct sf_worker *self = sf_worker_in(runtime);
    struct sf_worker *target =
        wanted ? &runtime->workers[wanted - 1] : least_loaded(self ? self : runtime->workers);

    atomic_fetch_add_explicit(&target->share.load, 1, memory_order_relaxed);
    if (self && target != self && !task->detached)
        self->spin.expects_reply = true;
    sf_visit_begin(runtime);
    if (!wanted && runtime->worker_count > 1) {
        offer(target, task);
    } else if (target != self) {
        sf_mail_task(target, task);
    } else {
        sf_adopt(self, task);
        sf_queue_push_back(&self->ready, task);
    }
    sf_visit_end(runtime);
}

/* Takes the oldest unstarted task, if it was queued by the given time. */
static sfiber_task *take(struct sf_worker *owner, sfiber_time queued_by)
{
    struct sf_share *share = &owner->share;
    sfiber_task *task = NULL;

    sf_lock_acquire(&share->lock);
    if (share->queue.head && share->queue.head->queued_at <= queued_by) {
        task = sf_queue_pop(&share->queue);
        atomic_fetch_sub(&share->unstarted, 1);
        atomic_fetch_add(&owner->runtime->takes, 1);
    }
    sf_lock_release(&share->lock);
    return task;
}

void sf_balance_queue_starter(struct sf_worker *worker)
{
    struct sf_starter *starter = &worker->starter;

    if (!starter->queued && sf_peek(worker->share.unstarted)) {
        starter->queued = true;
        starter->batch = 0;
        sf_queue_push_back(&worker->ready, &starter->stand_in);
    }
}

void sf_balance_start_next(struct sf_worker *worker)
{
    struct sf_starter *starter = &worker->starter;

    if (starter->batch == 0)
        starter->batch = sf_peek(worker->share.unstarted);

    sfiber_task *task = take(worker, SFIBER_NEVER);

    if (task && starter->batch > 1) {
        starter->batch--;
        sf_queue_push_front(&worker->ready, &starter->stand_in);
    } else {
        starter->queued = false;
        sf_balance_queue_starter(worker);
    }
    if (task) {
        sf_adopt(worker, task);
        sf_queue_push_front(&worker->ready, task);
    }
}

static uint64_t unstarted_anywhere(sfiber_runtime *runtime)
{
    uint64_t takes = atomic_load(&runtime->takes); /* first, so that it is the smaller */

    return atomic_load(&runtime->offers) - takes;
}

bool sf_balance_steal(struct sf_worker *thief)
{
    if (!unstarted_anywhere(thief->runtime))
        return false;

    sfiber_time overdue = sfiber_now() - SF_OVERDUE;

    for (unsigned i = 1; i < thief->runtime->worker_count; i++) {
        struct sf_worker *victim = neighbour(thief, i);

        if (!sf_peek(victim->share.unstarted))
            continue;

        /* Read first, or a burst of spawns between the two readings would look uneven. */
        size_t its_load = sf_peek(victim->share.load);
        bool evens = its_load > sf_peek(thief->share.load) + 1;
        sfiber_task *task = take(victim, evens ? SFIBER_NEVER : overdue);

        if (task) {
            atomic_fetch_sub_explicit(&victim->share.load, 1, memory_order_relaxed);
            atomic_fetch_add_explicit(&thief->share.load, 1, memory_order_relaxed);
            sf_adopt(thief, task);
            sf_queue_push_back(&thief->ready, task);
            return true;
        }
    }
    return false;
}

bool sf_balance_should_doze(struct sf_worker *worker)
{
    uint64_t offers = atomic_load(&worker->runtime->offers);
    /* Dozing on through a run of spawns is cheaper than being roused for each. */
    bool spawning = offers != worker->starter.offers_seen;

    worker->starter.offers_seen = offers;
    return spawning || unstarted_anywhere(worker->runtime);
}

void sf_balance_hand_over(struct sf_worker *worker)
{
    bool starts_one_now = worker->ready.head == &worker->starter.stand_in;

    if (unstarted_anywhere(worker->runtime) > starts_one_now)
        post_lookout(worker->runtime);
}

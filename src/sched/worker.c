#include "sched/worker.h"

#include "sched/cancel.h"
#include "sched/deadlock.h"
#include "sched/dispatch.h"
#include "sched/runtime.h"

/* How often a worker that always has a ready task spends a system call on its descriptors. */
#define POLL_INTERVAL (250 * SF_MICROSECOND)

SF_THREAD_LOCAL struct sf_worker *sf_this_worker;

struct sf_poller *sf_poller_current(void)
{
    return sf_this_worker ? &sf_this_worker->poller : NULL;
}

void sf_worker_init(struct sf_worker *worker, sfiber_runtime *runtime, unsigned index)
{
    worker->runtime = runtime;
    worker->index = index;
    sf_list_init(&worker->cancels);
}

void sf_worker_refill(struct sf_worker *worker)
{
    sfiber_task *self = sf_peek(worker->current);

    /* A task that merely took the last step keeps its turn; one that took them all does not. */
    if (sf_peek(worker->counters.switches) - worker->switches_at_pass > 1)
        sf_queue_push_front(&worker->ready, self);
    else
        sf_queue_push_back(&worker->ready, self);
    sf_dispatch(worker, self);
}

/* One pass: everything that can make a task ready, without sleeping. */
static void serve(struct sf_worker *worker, bool just_polled)
{
    sfiber_time now = sfiber_now();

    if (sf_mail_collect(worker))
        sf_cancel_deliver(worker);
    sf_timers_fire(&worker->timers, now);
    sf_balance_queue_starter(worker);
    sf_trim_schedule(worker, now);

    if (just_polled) {
        worker->polled_at = now;
    } else if (worker->ready.head && worker->poller.handler &&
               now - worker->polled_at >= POLL_INTERVAL) {
        sf_poller_wait(&worker->poller, SFIBER_NOW);
        worker->polled_at = now;
    }
    worker->budget = SF_BUDGET;
    worker->switches_at_pass = sf_peek(worker->counters.switches);
}

/* Returns false if mail came first, so that the poller was not asked. */
static bool sleep_in_poller(struct sf_worker *worker)
{
    sfiber_time until = sf_timers_next(&worker->timers);
    int asleep = SF_ASLEEP;

    sf_announce(worker->mailbox.sleep, SF_ASLEEP); /* before the look for mail */
    if (sf_mail_waiting(worker)) {
        atomic_store(&worker->mailbox.sleep, SF_AWAKE);
        return false;
    }
    if (sf_balance_should_doze(worker)) {
        sfiber_time look_at = sfiber_now() + SF_OVERDUE;

        atomic_compare_exchange_strong(&worker->mailbox.sleep, &asleep, SF_DOZING);
        until = look_at < until ? look_at : until;
    }

    bool stalled =
        until == SFIBER_NEVER && !worker->outside_waits && sf_deadlock_stall(worker->runtime);

    sf_poller_wait(&worker->poller, until);
    atomic_store(&worker->mailbox.sleep, SF_AWAKE);
    if (stalled)
        sf_deadlock_resume(worker->runtime);
    return true;
}

static void find_work(struct sf_worker *worker)
{
    bool polled = false;

    if (!sf_balance_steal(worker) && !sf_mail_spin(worker))
        polled = sleep_in_poller(worker);
    serve(worker, polled);
    if (worker->ready.head)
        sf_balance_hand_over(worker);
}

static bool all_done(struct sf_worker *worker)
{
    return worker->stopping && atomic_load(&worker->runtime->live) == 0 &&
           sf_peek(worker->counters.ended) == sf_peek(worker->counters.spawned);
}

void sf_worker_run(struct sf_worker *worker)
{
    sfiber_task *starter = &worker->starter.stand_in;

    sf_this_worker = worker;
    worker->loop.resume = sfiber_self();
    starter->resume = worker->loop.resume;

    for (;;) {
        if (sf_peek(worker->current) == starter)
            sf_balance_start_next(worker);
        else
            serve(worker, false);

        sf_poke(worker->current, &worker->loop);
        while (!worker->ready.head && !all_done(worker))
            find_work(worker);
        if (!worker->ready.head)
            break;

        sfiber_task *next = sf_queue_pop(&worker->ready);

        sf_set_current(worker, next);
        if (next != starter)
            sfiber_switch(next->resume, NULL);
    }
    sf_free_retired(worker);
    sf_this_worker = NULL;
}

#include "sched/mailbox.h"

#include "sched/clock.h"
#include "sched/dispatch.h"

/* About as long as a sleeping thread takes to wake and answer. */
#define SPIN_TIME (50 * SF_MICROSECOND)

enum {
    MAX_PENALTY = 255
};

bool sf_mail_rouse(struct sf_worker *worker)
{
    _Atomic int *sleep = &worker->mailbox.sleep;

    if (atomic_load(sleep) == SF_AWAKE || atomic_exchange(sleep, SF_AWAKE) == SF_AWAKE)
        return false;
    sf_poller_interrupt(&worker->poller);
    return true;
}

void sf_mail_task(struct sf_worker *worker, sfiber_task *task)
{
    sfiber_task *latest = sf_peek(worker->mailbox.tasks);

    sf_order_release(&worker->mailbox);
    do
        task->next = latest;
    while (!atomic_compare_exchange_weak(&worker->mailbox.tasks, &latest, task));
    sf_mail_rouse(worker);
}

void sf_mail_notice(struct sf_worker *worker)
{
    sf_announce(worker->mailbox.notice, true);
    sf_mail_rouse(worker);
}

bool sf_mail_waiting(struct sf_worker *worker)
{
    return atomic_load(&worker->mailbox.tasks) || atomic_load(&worker->mailbox.notice) ||
           atomic_load(&worker->share.unstarted);
}

bool sf_mail_collect(struct sf_worker *worker)
{
    struct sf_mailbox *mailbox = &worker->mailbox;
    sfiber_task *latest = sf_peek(mailbox->tasks) ? atomic_exchange(&mailbox->tasks, NULL) : NULL;
    struct sf_task_queue in_order = {0};

    sf_order_acquire(mailbox);
    while (latest) {
        sfiber_task *task = latest;

        latest = task->next;
        sf_queue_push_front(&in_order, task);
    }
    while (in_order.head) {
        sfiber_task *task = sf_queue_pop(&in_order);

        if (sf_peek(task->state) == SF_TASK_NEW)
            sf_adopt(worker, task);
        sf_queue_push_back(&worker->ready, task);
    }
    return sf_peek(mailbox->notice) && atomic_exchange(&mailbox->notice, false);
}

bool sf_mail_spin(struct sf_worker *worker)
{
    struct sf_spin *spin = &worker->spin;

    if (!spin->expects_reply)
        return false;
    spin->expects_reply = false;
    if (spin->skips > 0) {
        spin->skips--;
        return false;
    }
    for (sfiber_time until = sfiber_now() + SPIN_TIME; sfiber_now() < until;) {
        if (sf_mail_waiting(worker)) {
            spin->penalty /= 2;
            return true;
        }
    }
    spin->skips = spin->penalty;
    spin->penalty = (spin->penalty * 2 + 1) & MAX_PENALTY;
    return false;
}

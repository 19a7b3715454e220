/*
 * How other threads reach a worker. A sender posts, then looks whether the worker sleeps; the
 * worker says that it sleeps, then looks for mail. All four accesses are sequentially consistent,
 * so one side always sees the other.
 */
#ifndef SF_SCHED_MAILBOX_H
#define SF_SCHED_MAILBOX_H

#include "sched/task.h"

enum sf_sleep {
    SF_AWAKE,
    SF_DOZING, /* asleep, but soon to look for tasks to steal */
    SF_ASLEEP,
};

struct sf_mailbox {
    sfiber_task *_Atomic tasks; /* woken or new, the latest first */
    _Atomic bool notice;        /* it has cancels to deliver, or the runtime's state has changed */
    _Atomic int sleep;          /* an sf_sleep */
};

/* Whether to watch for mail a little before sleeping. It belongs to the worker's thread. */
struct sf_spin {
    bool expects_reply; /* since it was last idle, it woke a task elsewhere or sent one to join */
    unsigned penalty;   /* chances to pass up after a spin in vain; doubles each time */
    unsigned skips;     /* of those, how many are left */
};

void sf_mail_task(struct sf_worker *worker, sfiber_task *task);
void sf_mail_notice(struct sf_worker *worker);

/* Wakes the worker. Returns false if it was awake. */
bool sf_mail_rouse(struct sf_worker *worker);

/* Whether any thread has left the worker something to do, unstarted tasks included. */
bool sf_mail_waiting(struct sf_worker *worker);

/* On the worker: makes the mailed tasks ready. Returns whether there was a notice. */
bool sf_mail_collect(struct sf_worker *worker);

/* On an idle worker: returns true if mail came so soon that it need not sleep. */
bool sf_mail_spin(struct sf_worker *worker);

#endif

/*
 * Which worker gets a task. A started task never moves, so a new one goes to the worker with the
 * fewest. Until it starts, an idle worker may take it: at once if that evens the counts, and in
 * any case once it is overdue. Stealing any sooner would undo the even spread, since a worker
 * that is accepting a burst of connections would keep none of them.
 */
#ifndef SF_SCHED_BALANCE_H
#define SF_SCHED_BALANCE_H

#include "sched/clock.h"
#include "sched/task.h"

/* How long an unstarted task waits for its own worker. */
#define SF_OVERDUE (10 * SF_MILLISECOND)

/* A worker's share of the tasks, open to every thread. */
struct sf_share {
    _Atomic size_t load;        /* counted tasks that are its own, started or not */
    _Atomic size_t unstarted;   /* the length of `queue` */
    struct sf_lock lock;        /* guards `queue` */
    struct sf_task_queue queue; /* tasks that may still be stolen */
};

/*
 * Holds the place of the unstarted tasks in the ready queue. When its turn comes they start one
 * by one, so that those behind a long-running one can still be stolen.
 */
struct sf_starter {
    sfiber_task stand_in; /* resumes the loop */
    bool queued;
    size_t batch;         /* tasks left to start in this turn */
    uint64_t offers_seen; /* runtime->offers when the worker last went to sleep */
};

/* Sends a new, counted task to the worker that `wanted` names, as sfiber_attr.worker does. */
void sf_balance_place(sfiber_task *task, unsigned wanted);

/* Queues the worker's starter, if there is anything to start. */
void sf_balance_queue_starter(struct sf_worker *worker);

/* The starter's turn: puts one unstarted task at the head of the ready queue. */
void sf_balance_start_next(struct sf_worker *worker);

/* On an idle worker: tries to make another's task its own, and ready. */
bool sf_balance_steal(struct sf_worker *thief);

/* On a worker that has just said that it sleeps: whether it should wake for overdue tasks. */
bool sf_balance_should_doze(struct sf_worker *worker);

/* On a worker that has woken to work: leaves another to watch for overdue tasks. */
void sf_balance_hand_over(struct sf_worker *worker);

#endif

/*
 * Cancellation. Any thread sets a task's flag, but only the task's own worker interrupts its wait.
 * That keeps shields private to the task, and lets a wait begin with plain stores.
 */
#ifndef SF_SCHED_CANCEL_H
#define SF_SCHED_CANCEL_H

#include "sched/task.h"

/* Cancels a group and all that is nested in it. The caller holds family_lock. */
void sf_cancel_group(sfiber_group *group);

/* On a worker that has a notice: acts on cancels from afar, and on the runtime's stop. */
void sf_cancel_deliver(struct sf_worker *worker);

/* Unties a task that is ending from its groups and from a cancel in the mail. */
void sf_cancel_forget(sfiber_task *task);

#endif

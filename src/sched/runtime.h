/* A runtime: what its workers share. */
#ifndef SF_SCHED_RUNTIME_H
#define SF_SCHED_RUNTIME_H

#include <semaphore.h>

#include "sched/launcher.h"
#include "sched/worker.h"

/* Locks nest in this order: tasks' and groups', the older first; then any one other. */
struct sfiber_runtime {
    /* Constant. */
    sfiber_run_attr attr;
    unsigned worker_count;
    sfiber_fn *fn; /* of the first task */
    void *arg;
    struct sf_balance *balance; /* the policy's; NULL with one worker */

    void *result;        /* from the first task to sfiber_run() */
    sem_t started;       /* posted by each worker's thread as it begins */
    struct sf_list link; /* in sf_runtimes */
    bool inherited;      /* this process is a fork, and the runtime's threads are not in it */

    struct sf_lock attachments_lock; /* held to add one, and for the next field */
    bool attachments_stopped;
    struct sf_attachment *_Atomic attachments;

    struct sf_reserve reserves[SF_RESERVES];

    _Alignas(64) struct sf_lock lock; /* guards the next six fields */
    _Atomic bool stopping;            /* admits no more tasks from outside */
    bool deadlocked;                  /* is why it stops */
    bool finished;                    /* sfiber_run() is through with it */
    ptrdiff_t references;             /* groups' and those below, less the workers' own counts */
    size_t outside_references;        /* from sfiber_runtime_acquire() */
    unsigned stalled;                 /* workers in a sleep that only mail can end */
    _Atomic int idle_threads;         /* see sf_runtime_count_idle_thread() */

    /* Until it stops, each worker counts apart the tasks that it spawns and ends. */
    _Atomic ptrdiff_t live;     /* tasks that have not ended, less those counts */
    _Atomic unsigned unsettled; /* workers that have yet to add theirs */
    _Atomic size_t visitors;    /* see sf_visit_begin() */

    _Alignas(64) struct sf_slabs slabs;
    struct sf_runtime_checks checks;
    struct sf_launcher launcher;

    struct sf_worker workers[];
};

/* The calling thread's worker, if it is one of this runtime's. */
SF_INLINE struct sf_worker *sf_worker_in(const sfiber_runtime *runtime)
{
    struct sf_worker *worker = sf_this_worker;

    return worker && worker->runtime == runtime ? worker : NULL;
}

static inline size_t sf_default_stack_size(sfiber_runtime *runtime)
{
    return sf_peek(runtime->reserves[0].stack_size);
}

/*
 * Brackets the mailing of a task. That task may be the last, and end before its sender has roused
 * the worker, so sfiber_run() waits for outside senders before it closes the pollers.
 */
static inline void sf_visit_begin(sfiber_runtime *runtime)
{
    if (!sf_worker_in(runtime))
        atomic_fetch_add(&runtime->visitors, 1);
}

static inline void sf_visit_end(sfiber_runtime *runtime)
{
    if (!sf_worker_in(runtime)) {
        sf_order_release(&runtime->visitors);
        atomic_fetch_sub(&runtime->visitors, 1);
    }
}

/* Makes a runtime with no threads and no descriptors. */
int sf_runtime_create(sfiber_runtime **out, const sfiber_run_attr *attr, unsigned worker_count);

/* Its workers have ended. It is freed now, or with the last reference. */
void sf_runtime_finish(sfiber_runtime *runtime);

/* References keep the memory of the runtime and of its tasks, and nothing else. */
void sf_runtime_retain(sfiber_runtime *runtime);
void sf_runtime_drop(sfiber_runtime *runtime);

/* Has each worker cancel its tasks, and end when none is left anywhere. */
void sf_runtime_stop(sfiber_runtime *runtime);

/* On each worker, as it learns of that: adds its count of tasks to the runtime's. */
void sf_runtime_settle(struct sf_worker *worker);

/* Whether it has stopped, and its last task has ended. */
bool sf_runtime_is_empty(sfiber_runtime *runtime);

/* Counts in a task from another thread, so that the workers stay for it: 0 or -ESHUTDOWN. */
int sf_runtime_admit(sfiber_runtime *runtime);

SF_COLD void sf_runtime_count_tasks_late(sfiber_runtime *runtime, ptrdiff_t change);

/* Counts a task that the worker spawns (+1) or ends (-1). */
SF_INLINE void sf_runtime_count_task(struct sf_worker *worker, int change)
{
    if (sf_likely(!worker->stopping))
        worker->live += change;
    else
        sf_runtime_count_tasks_late(worker->runtime, change);
}

#endif

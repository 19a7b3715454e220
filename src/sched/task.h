/* A task, and a queue of them. */
#ifndef SF_SCHED_TASK_H
#define SF_SCHED_TASK_H

#include <sys/types.h>

#include <sfiber/group.h>
#include <sfiber/runtime.h>

#include "base/list.h"
#include "sched/checks.h"
#include "sched/holds.h"
#include "sched/lock.h"
#include "sched/timers.h"
#include "sched/wait_record.h"

enum sf_task_state {
    SF_TASK_FREE,    /* in a slab or a cache */
    SF_TASK_NEW,     /* on its way to a worker */
    SF_TASK_ADOPTED, /* on its worker for good: ready, running, or waiting if wait.kind says so */
    SF_TASK_DONE,    /* not joined yet; it has no fiber */
};

/* Unless a field says otherwise, it belongs to the task's worker. */
struct sfiber_task {
    _Alignas(64) sfiber_task *next;   /* in the one queue or free list that holds it */
    sfiber *resume;                   /* where it left off; before that NULL, then the loop */
    struct sf_worker *_Atomic worker; /* NULL until that is settled */
    _Atomic bool cancelled;           /* set once, by any thread */
    bool made_groups;                 /* `groups` may have entries */
    bool pinned;                      /* it must stay on its worker */
    unsigned shields;                 /* depth of sfiber_shield_begin() */
    struct sf_wait wait;
    struct sf_timer timer;   /* the deadline of `wait` */
    const void *warm[3];     /* see io/warm.h; zero at first, and any stale value is harmless */
    struct sf_list adoption; /* in worker->tasks */
    sfiber_runtime *runtime; /* constant */

    struct sf_lock lock;    /* guards the next four fields, and the steps out of SF_TASK_ADOPTED */
    bool detached;          /* frees itself */
    struct sf_wait *joiner; /* of the caller in sfiber_join() */
    sfiber *fiber;          /* NULL until it starts, or somebody asks where its stacks are */
    struct sf_list groups;  /* that it made, and that are cancelled with it */
    _Atomic int state;      /* an sf_task_state */
    struct sf_hooked_task hooks; /* zero at first */

    sfiber_fn *fn;
    void *value;              /* the argument of `fn`, and then its result */
    struct sf_locals *locals; /* task-local values, or NULL */
    uint64_t ticket;          /* names it to a mutex, as its reusable address cannot; 0 at first */
    union {
        sfiber_time queued_at; /* since when it could be stolen */
        void *next_arg;        /* with `relief`: its successor's argument */
        ssize_t stack_peak;    /* once it is done: what sf_fiber_peak() last said */
    };
    struct sf_reserve *reserve; /* that owes it stacks while it has no fiber, or NULL */
    struct sf_worker *relief;   /* where a successor goes when its function returns, or NULL */
    unsigned flags;             /* of sfiber_attr */
    struct sf_task_checks checks;
    char name[SFIBER_NAME_MAX];

    sfiber_group *group;        /* that it is a member of, or NULL */
    sfiber_group_fn *member_fn; /* what it runs as a member */
    struct sf_list membership;  /* in group->members, under the group's lock */
    struct sf_list cancel_link; /* in worker->cancels, under the lock of that list */
    struct sf_slab *slab;       /* constant */
    union sf_hold_counts hold_counts;
};

SF_INLINE bool sf_task_must_stop(sfiber_task *task)
{
    /* Acquire: a task that sees the flag sees what its canceller did before. */
    if (sf_likely(!atomic_load_explicit(&task->cancelled, memory_order_acquire)))
        return false;
    sf_order_acquire(&task->cancelled);
    return !task->shields;
}

struct sf_task_queue {
    sfiber_task *head;
    sfiber_task *tail; /* meaningless while `head` is NULL */
};

SF_INLINE void sf_queue_push_back(struct sf_task_queue *queue, sfiber_task *task)
{
    task->next = NULL;
    if (queue->head)
        queue->tail->next = task;
    else
        queue->head = task;
    queue->tail = task;
}

SF_INLINE void sf_queue_push_front(struct sf_task_queue *queue, sfiber_task *task)
{
    if (!queue->head)
        queue->tail = task;
    task->next = queue->head;
    queue->head = task;
}

/* The queue must not be empty. */
SF_INLINE sfiber_task *sf_queue_pop(struct sf_task_queue *queue)
{
    sfiber_task *task = queue->head;

    queue->head = task->next;
    return task;
}

#endif

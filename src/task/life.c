#include "task/life.h"

#include <limits.h>

#include "base/fatal.h"
#include "fiber/paint.h"
#include "policy/balance.h"
#include "sched/dispatch.h"
#include "task/cancel.h"
#include "task/local.h"

void sf_task_check_fork(void)
{
    if (sf_unlikely(!sf_this_worker))
        sf_fatal("a task returned in the child of a fork, which must exec or exit instead");
}

void sf_task_clean_up(void)
{
    sf_task_check_fork();

    sfiber_task *self = sf_peek(sf_this_worker->current);

    if (sf_unlikely(self->locals)) {
        self->pinned = true; /* a destructor must not hand over: the function has returned */
        sf_locals_destroy(self);
        sf_task_check_fork();
    }
}

/* Takes the running task off its worker. Its stacks go once it has left them. */
SF_INLINE void leave_worker(struct sf_worker *worker, sfiber_task *self)
{
    sf_free_retired(worker);
    worker->retired = self->fiber;
    self->fiber->task = NULL; /* the fiber outlasts the task, and lists must not follow this */
    sf_list_remove(&self->adoption);
    sf_count(worker->counters.ended);
    /* Before the joiner hears, so that its next spawn sees the lighter load. */
    if (worker->share)
        sf_share_count(worker, -1);
}

/* Hands the task to its joiner, or frees it. Either way it is gone afterwards. */
SF_INLINE void announce_end(struct sf_worker *worker, sfiber_task *self)
{
    sf_lock_acquire(&self->lock);
    if (sf_unlikely(self->made_groups || sf_peek(self->cancelled)))
        sf_cancel_forget(self);
    sf_poke(self->state, SF_TASK_DONE);

    struct sf_wait *joiner = self->joiner;
    bool won = joiner && sf_claim_sole(joiner);
    bool detached = self->detached;

    sf_lock_release(&self->lock);
    if (won)
        sf_wake(joiner, 0);
    else if (detached)
        sf_task_free(worker, self);
}

/* The task's record becomes its successor's, so that handles, groups and locals carry over. */
SF_COLD static void become_successor(struct sf_worker *worker, sfiber_task *self)
{
    struct sf_worker *relief = self->relief;

    sf_task_check_fork();
    leave_worker(worker, self);
    self->value = self->next_arg;
    self->relief = NULL;
    self->shields = 0;
    self->resume = NULL;

    sf_lock_acquire(&self->lock);
    sf_cancel_recall(self);
    self->fiber = NULL;
    sf_poke(self->worker, NULL);
    sf_poke(self->state, SF_TASK_NEW);
    sf_lock_release(&self->lock);
    sf_balance_place(self, relief);
}

static void *task_main(void *arg)
{
    sfiber_task *self = arg;
    struct sf_worker *worker = sf_this_worker;

    self->value = self->fn(self->value);
    if (sf_unlikely(self->relief)) {
        become_successor(worker, self);
    } else {
        sf_task_clean_up();
        self->stack_peak = sf_fiber_peak(self->fiber);
        leave_worker(worker, self);
        sf_runtime_count_task(worker, -1);
        announce_end(worker, self);
    }

    sfiber_task *next = sf_pick_next(worker);

    sf_set_current(worker, next);
    sf_fiber_exit_to(next->resume);
    return NULL;
}

SF_INLINE void give_fiber(sfiber_task *task, sfiber *fiber)
{
    sf_fiber_set_up(fiber, task->name, task->flags, task_main, task);
    fiber->task = task;
    task->fiber = fiber;
}

int sf_task_make_stacks(sfiber_task *task, size_t stack_size)
{
    sfiber *fiber = sf_fiber_take(stack_size);

    if (sf_unlikely(!fiber))
        return -ENOMEM;
    give_fiber(task, fiber);
    return 0;
}

int sf_task_fix_stacks(sfiber_task *task)
{
    int error = 0;

    if (task->runtime->inherited)
        return 0;
    sf_lock_acquire(&task->lock);
    if (!task->fiber)
        error = sf_task_make_stacks(task, sf_peek(task->reserve->stack_size));
    sf_lock_release(&task->lock);
    return error;
}

/* Memory may come free as other tasks end, and a task that was promised must not be lost. */
SF_COLD static void try_again_later(struct sf_worker *worker, sfiber_task *task)
{
    static atomic_flag told = ATOMIC_FLAG_INIT;

    if (!atomic_flag_test_and_set(&told))
        sf_report("a task cannot start yet: there is no memory for the guards of its stacks");
    sf_back_off(UINT_MAX);
    sf_queue_push_back(&worker->ready, task);
}

bool sf_task_start(struct sf_worker *worker, sfiber_task *task)
{
    sf_free_retired(worker); /* its stack is the warmest */
    sf_lock_acquire(&task->lock);

    sfiber *fiber = task->fiber;

    if (sf_unlikely(fiber)) {
        sf_fiber_claim(fiber);
        if (task->reserve)
            sf_reserve_waive(task->reserve, &worker->credit);
    } else {
        fiber = sf_reserve_redeem(task->reserve, &worker->credit);
        if (sf_likely(fiber))
            give_fiber(task, fiber);
    }
    sf_lock_release(&task->lock);

    if (sf_unlikely(!fiber)) {
        try_again_later(worker, task);
        return false;
    }
    task->resume = fiber;
    return true;
}

bool sfiber_hand_over(void *arg)
{
    struct sf_worker *worker = sf_this_worker;

    if (!worker || !worker->share)
        return false;

    sfiber_task *self = sf_peek(worker->current);

    if (!self->relief) {
        /* A measure of its stacks would be lost, and a nested fiber cannot return for the task. */
        if (self->pinned || sf_peek(self->cancelled) || (self->flags & SFIBER_MEASURE_STACK) ||
            sf_fiber_current() != self->fiber)
            return false;

        struct sf_worker *relief = sf_balance_find_relief(worker);

        if (!relief)
            return false;
        self->reserve =
            sf_reserves_promise(self->runtime->reserves, &worker->credit, self->fiber->stack_size);
        if (!self->reserve)
            return false;
        self->relief = relief;
    }
    self->next_arg = arg;
    return true;
}

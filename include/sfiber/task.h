/* Tasks: fibers that the scheduler runs. */
#ifndef SFIBER_TASK_H
#define SFIBER_TASK_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include <sfiber/base.h>
#include <sfiber/clock.h>
#include <sfiber/fiber.h>

SFIBER_BEGIN_DECLS

typedef struct sfiber_task sfiber_task;

/* For sfiber_run_attr.workers: one worker for each usable CPU. */
#define SFIBER_ALL_CPUS (~0U)

/* The most workers that one runtime can have. */
#define SFIBER_WORKERS_MAX 1024U

/* For sfiber_run_attr.flags. */
#define SFIBER_RUN_SELF_CONTAINED 0x1U
#define SFIBER_RUN_STALL_MS(ms) (((ms) < 0xffff ? (unsigned)(ms) : 0xffffU) << 16)

/**
 * sfiber_run_attr - options of a runtime
 *
 * `workers` is the number of threads that run tasks, the caller's included. The default is 1.
 * `SFIBER_ALL_CPUS` asks for one for each CPU that the affinity mask and the cgroup's quota allow.
 *
 * `flags` may hold `SFIBER_RUN_SELF_CONTAINED`, a promise that no other thread wakes a task unless
 * it holds a reference from sfiber_runtime_acquire(). A deadlock can then be reported even though
 * the process has other threads.
 *
 * `flags` may also hold `SFIBER_RUN_STALL_MS(ms)`, up to 65,535. A task that holds its worker for
 * longer, computing or blocked, is then reported on standard error with its backtrace, and counted
 * in sfiber_stats. `SFIBER_STALL_MS` in the environment overrides it, and 0 there turns it off.
 *
 * `stack_size` is the stack size of tasks that do not ask for their own.
 *
 * `blocking_threads` is the most calls of sfiber_call_blocking() that run at once; the default is
 * 512. It bounds the pool's threads for files too, and half of it those for name lookups.
 */
typedef struct sfiber_run_attr {
    unsigned workers;
    unsigned flags;
    size_t stack_size;
    unsigned blocking_threads;
    uint64_t reserved[5];
} sfiber_run_attr;

/**
 * sfiber_run - run a function as the first task of a new runtime
 *
 * The calling thread becomes worker 0 and runs `fn(arg)`. When `fn` returns, the remaining tasks
 * are cancelled and waited for, and everything is freed, tasks that nobody joined included. What
 * `fn` returned is stored in `*result` unless `result` is NULL.
 *
 * It can be called again, and by several threads at once. It turns on the report of stack
 * overflows, as sfiber_report_overflows() does. With `SFIBER_CHECK=1` in the environment, common
 * mistakes are named on standard error.
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -EINVAL   `fn` is NULL, `attr` is invalid, or `SFIBER_STALL_MS` is not a number.
 *   -EBUSY    The calling thread is a worker already.
 *   -ENOMEM   There is no memory for the workers or the first task.
 *   -EMFILE   There are no descriptors left; each worker needs two.
 *   -EAGAIN   A thread could not be started.
 *   -EDEADLK  Every task waited for ever on another. They were cancelled and have ended, and
 *             `*result` is set.
 */
SFIBER_API int sfiber_run(const sfiber_run_attr *attr, sfiber_fn *fn, void *arg, void **result);

/**
 * sfiber_spawn - start a task
 *
 * Queues `fn(arg)` and returns without switching. The task goes to the worker that `attr->worker`
 * names. Otherwise the runtime chooses: the caller's own if tasks with this function have been
 * brief, and else a lightly loaded one. Once it has started, it stays on its worker.
 *
 * Its stacks are reserved now and touched only when it starts.
 *
 * `*out` is set before the task starts, and must be given to sfiber_join() or sfiber_detach(). If
 * `out` is NULL the task is detached.
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -EINVAL          `fn` is NULL, `attr` is invalid, or it names a worker that does not exist.
 *   -ENOMEM          There is no memory for the task or its stacks.
 *   -SFIBER_ENOTASK  The caller is not a task. See sfiber_submit().
 */
SFIBER_API int sfiber_spawn(sfiber_task **out, const sfiber_attr *attr, sfiber_fn *fn, void *arg);

/**
 * sfiber_join - wait for a task to end, and free it
 *
 * Stores what the task returned in `*result` unless `result` is NULL. After an error the handle is
 * still valid. An ordinary thread may call this, and blocks.
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -ETIMEDOUT  The deadline passed.
 *   -ECANCELED  The caller is cancelled.
 *   -EDEADLK    `task` is the caller.
 *   -EINVAL     `task` is NULL or detached, or another caller is joining it.
 *   -ESHUTDOWN  `task` belongs to the parent of this process.
 */
SFIBER_API int sfiber_join(sfiber_task *task, void **result, sfiber_time deadline);

/**
 * sfiber_join_shielded - wait for a task to end, even if the caller is cancelled
 *
 * The same as sfiber_join() with `SFIBER_NEVER`, behind a shield. Use it for a task that borrows
 * the caller's memory. The caller's cancellation is not passed on, so call sfiber_cancel() first if
 * `task` might not end by itself.
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -EDEADLK    `task` is the caller.
 *   -EINVAL     `task` is NULL or detached, or another caller is joining it.
 *   -ESHUTDOWN  `task` belongs to the parent of this process.
 */
SFIBER_API int sfiber_join_shielded(sfiber_task *task, void **result);

/**
 * sfiber_detach - let a task free itself when it ends
 *
 * The handle is valid only as long as the task is known to be running.
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -EINVAL     `task` is NULL or detached, or is being joined.
 *   -ESHUTDOWN  `task` belongs to the parent of this process.
 */
SFIBER_API int sfiber_detach(sfiber_task *task);

/**
 * sfiber_cancel - ask a task to end
 *
 * The task's present wait and all its later ones fail with `-ECANCELED`, except behind a shield.
 * The groups that it made are cancelled too. A task that has not started still runs, so that it can
 * free its argument; one that has ended is not affected. Any thread may call this, and it never
 * waits.
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -EINVAL     `task` is NULL.
 *   -ESHUTDOWN  `task` belongs to the parent of this process.
 */
SFIBER_API int sfiber_cancel(sfiber_task *task);

/**
 * sfiber_cancelled - tell whether the calling task should end
 *
 * Returns: Whether a wait would now fail with `-ECANCELED`. That is false behind a shield and
 * outside a task.
 */
SFIBER_API bool sfiber_cancelled(void);

/**
 * sfiber_shield_begin - hold off cancellation
 *
 * Until the matching sfiber_shield_end(), the calling task waits as if it were not cancelled.
 * Deadlines still apply. Shields nest.
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -SFIBER_ENOTASK  The caller is not a task.
 */
SFIBER_API int sfiber_shield_begin(void);

/**
 * sfiber_shield_end - undo one sfiber_shield_begin()
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -EINVAL          No shield is up.
 *   -SFIBER_ENOTASK  The caller is not a task.
 */
SFIBER_API int sfiber_shield_end(void);

/**
 * sfiber_yield - let the worker's other ready tasks run
 *
 * A cancelled task yields too, before it gets its error. Like sfiber_switch(), it may be a macro.
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -ECANCELED       The caller is cancelled.
 *   -SFIBER_ENOTASK  The caller is not a task.
 */
SFIBER_API int sfiber_yield(void);

/**
 * sfiber_sleep_until - wait for a time
 *
 * It never succeeds early, whatever signals arrive. With `SFIBER_NEVER` it waits to be cancelled.
 *
 * Returns: 0 once the deadline has passed, or a negative errno value.
 *
 * Errors:
 *   -ECANCELED       The caller is cancelled.
 *   -SFIBER_ENOTASK  The caller is not a task.
 */
SFIBER_API int sfiber_sleep_until(sfiber_time deadline);

/**
 * sfiber_hand_over - pass the calling task's work to a quieter worker, if there is one
 *
 * A started task never moves, so a few busy ones can crowd one worker while another idles. A
 * long-lived task can call this wherever its state is all in `arg`, such as between two requests.
 * It takes a few nanoseconds, never waits, and says yes only if this worker has not kept up with
 * its ready tasks lately and another has clearly fewer.
 *
 * If it returns true, the task's function should return at once. What it returns is ignored, and
 * a successor calls the same function with `arg` on the other worker. The successor inherits the
 * task's handle, so a join or a cancel reaches it, and also its group, the groups that it made, the
 * locks that it holds, its task-local values and its `sfiber_attr`. It has stacks of its own, so
 * nothing may still point into the caller's, and it starts with no shield up.
 *
 * Returns: Whether there will be a successor. That is never so for a task that is cancelled, was
 * given a worker or `SFIBER_MEASURE_STACK`, or is the first; nor outside a task, inside a fiber
 * that a task resumed, in the destructor of a task-local value, or if there is no room for more
 * stacks.
 */
SFIBER_API bool sfiber_hand_over(void *arg);

/**
 * sfiber_task_self - get the calling task
 *
 * Returns: Its handle, or NULL outside a task.
 */
SFIBER_API sfiber_task *sfiber_task_self(void);

/**
 * sfiber_worker_index - tell which worker runs the calling task
 *
 * Returns: An index from 0, the same for the task's whole life, or a negative errno value.
 *
 * Errors:
 *   -SFIBER_ENOTASK  The caller is not a task.
 */
SFIBER_API int sfiber_worker_index(void);

/**
 * sfiber_worker_count - count the workers of the calling task's runtime
 *
 * Returns: The count, or a negative errno value.
 *
 * Errors:
 *   -SFIBER_ENOTASK  The caller is not a task.
 */
SFIBER_API int sfiber_worker_count(void);

/* The halves of a yield. With the switch between them in line, no return is mispredicted. */
SFIBER_API sfiber *sfiber_yield_begin_(void);
SFIBER_API int sfiber_yield_end_(void);

SFIBER_END_DECLS

SFIBER_INLINE_ int sfiber_yield_inline_(void)
{
    sfiber *next = sfiber_yield_begin_();
    if (next)
        sfiber_switch(next, NULL);
    return sfiber_yield_end_();
}

#ifdef SFIBER_JUMP_
#define sfiber_yield() sfiber_yield_inline_()
#endif

#endif

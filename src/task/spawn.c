#include "task/spawn.h"

#include "policy/balance.h"
#include "sched/dispatch.h"
#include "task/life.h"

SF_INLINE sfiber_task *allocate(sfiber_runtime *runtime, struct sf_worker *worker)
{
    if (sf_unlikely(!worker || !worker->cache.count))
        return sf_slabs_take(&runtime->slabs, worker ? &worker->cache : NULL);
    return sf_task_cache_pop(&worker->cache);
}

/* Outsiders are too late once the runtime stops. */
static int admit_from_outside(sfiber_task *task)
{
    int error = sf_runtime_admit(task->runtime);

    if (error && task->reserve)
        sf_reserve_waive(task->reserve, NULL);
    else if (error)
        sf_fiber_free(task->fiber);
    return error;
}

SF_INLINE int create_task(sfiber_runtime *runtime, struct sf_worker *worker, sfiber_task **out,
                          const sfiber_attr *attr, sfiber_fn *fn, void *arg)
{
    if (sf_unlikely(!fn ||
                    (attr && (attr->worker > runtime->worker_count || !sf_attr_is_valid(attr)))))
        return -EINVAL;

    sfiber_task *task = allocate(runtime, worker);

    if (sf_unlikely(!task))
        return -ENOMEM;
    task->flags = attr ? attr->flags : 0;
    sf_copy_name(task->name, attr ? attr->name : NULL);

    int error = sf_task_provide(
        worker, task, attr && attr->stack_size ? attr->stack_size : sf_default_stack_size(runtime));

    if (sf_unlikely(!error && !worker))
        error = admit_from_outside(task);
    if (sf_unlikely(error)) {
        sf_task_free(worker, task);
        return error;
    }
    if (worker)
        sf_runtime_count_task(worker, 1);

    task->fn = fn;
    task->value = arg;
    task->shields = 0;
    task->ticket = 0;
    task->hooks = (struct sf_hooked_task){0};
    task->made_groups = false;
    task->pinned = attr && attr->worker;
    task->detached = true;
    task->joiner = NULL;
    sf_poke(task->cancelled, false);
    sf_poke(task->worker, runtime->balance ? NULL : worker);
    /* Release: whoever walks the slabs and sees this state sees the rest too. */
    atomic_store_explicit(&task->state, SF_TASK_NEW, memory_order_release);
    *out = task;
    return 0;
}

SF_INLINE void launch(struct sf_worker *worker, sfiber_task *task, const sfiber_attr *attr,
                      bool joinable)
{
    sfiber_runtime *runtime = task->runtime;

    if (runtime->balance) {
        struct sf_worker *target = sf_balance_place(
            task, attr && attr->worker ? &runtime->workers[attr->worker - 1] : NULL);

        if (worker && target != worker && joinable)
            worker->expects_reply = true;
    } else if (sf_likely(worker)) {
        sf_adopt(worker, task);
        sf_queue_push_back(&worker->ready, task);
    } else {
        sf_visit_begin(runtime);
        sf_mail_task(&runtime->workers[0].mailbox, task);
        sf_visit_end(runtime);
    }
}

SF_INLINE int spawn(sfiber_runtime *runtime, struct sf_worker *worker, sfiber_task **out,
                    const sfiber_attr *attr, sfiber_fn *fn, void *arg)
{
    sfiber_task *task;
    int error = create_task(runtime, worker, &task, attr, fn, arg);

    if (sf_unlikely(error))
        return error;
    if (out) {
        task->detached = false;
        *out = task;
    }
    launch(worker, task, attr, out != NULL);
    return 0;
}

int sf_task_create(sfiber_runtime *runtime, sfiber_task **out, const sfiber_attr *attr,
                   sfiber_fn *fn, void *arg)
{
    if (runtime->inherited)
        return -ESHUTDOWN;
    return create_task(runtime, sf_worker_in(runtime), out, attr, fn, arg);
}

void sf_task_launch(sfiber_task *task, const sfiber_attr *attr)
{
    launch(sf_worker_in(task->runtime), task, attr, false);
}

int sfiber_spawn(sfiber_task **out, const sfiber_attr *attr, sfiber_fn *fn, void *arg)
{
    struct sf_worker *worker = sf_this_worker;

    return sf_likely(worker) ? spawn(worker->runtime, worker, out, attr, fn, arg) : -SFIBER_ENOTASK;
}

int sfiber_submit(sfiber_runtime *runtime, sfiber_task **out, const sfiber_attr *attr,
                  sfiber_fn *fn, void *arg)
{
    if (!runtime)
        return -EINVAL;
    if (runtime->inherited || atomic_load(&runtime->stopping))
        return -ESHUTDOWN;
    return spawn(runtime, sf_worker_in(runtime), out, attr, fn, arg);
}

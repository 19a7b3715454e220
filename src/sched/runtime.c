/* A runtime's memory, references to it, and the count of its tasks. */
#include "sched/runtime.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "sched/attachment.h"

int sf_runtime_create(sfiber_runtime **out, const sfiber_run_attr *attr, unsigned worker_count)
{
    size_t size = sizeof(sfiber_runtime) + worker_count * sizeof(struct sf_worker);
    sfiber_runtime *runtime = aligned_alloc(_Alignof(sfiber_runtime), size);

    if (!runtime)
        return -ENOMEM;
    memset(runtime, 0, size);
    runtime->attr = *attr;
    runtime->worker_count = worker_count;
    sf_poke(runtime->unsettled, worker_count);
    sem_init(&runtime->started, 0, 0);
    sf_slabs_init(&runtime->slabs, runtime);
    sf_reserves_init(runtime->reserves,
                     attr->stack_size ? attr->stack_size : SFIBER_DEFAULT_STACK_SIZE);
    for (unsigned i = 0; i < worker_count; i++)
        sf_worker_init(&runtime->workers[i], runtime, i);
    *out = runtime;
    return 0;
}

const sfiber_run_attr *sf_runtime_attr(const sfiber_runtime *runtime)
{
    return &runtime->attr;
}

/* Releases the lock. */
static void free_if_unused(sfiber_runtime *runtime)
{
    bool unused = runtime->finished && runtime->references == 0;

    sf_lock_release(&runtime->lock);
    if (unused) {
        sf_slabs_destroy(&runtime->slabs);
        sf_reserves_destroy(runtime->reserves);
        sem_destroy(&runtime->started);
        free(runtime);
    }
}

void sf_runtime_finish(sfiber_runtime *runtime)
{
    sf_reserves_close(runtime->reserves);
    sf_lock_acquire(&runtime->lock);
    for (unsigned i = 0; i < runtime->worker_count; i++)
        runtime->references += runtime->workers[i].references;
    runtime->finished = true;
    free_if_unused(runtime);
}

static void count_reference(sfiber_runtime *runtime, int change)
{
    struct sf_worker *worker = sf_worker_in(runtime);

    if (worker) {
        worker->references += change;
        return;
    }
    sf_lock_acquire(&runtime->lock);
    runtime->references += change;
    free_if_unused(runtime);
}

void sf_runtime_retain(sfiber_runtime *runtime)
{
    count_reference(runtime, 1);
}

void sf_runtime_drop(sfiber_runtime *runtime)
{
    count_reference(runtime, -1);
}

static void notify_workers(sfiber_runtime *runtime)
{
    for (unsigned i = 0; i < runtime->worker_count; i++)
        sf_mail_notice(&runtime->workers[i].mailbox);
}

void sf_runtime_stop(sfiber_runtime *runtime)
{
    sf_attachments_stop(runtime);
    sf_lock_acquire(&runtime->lock);
    sf_order_release(&runtime->stopping);
    atomic_store(&runtime->stopping, true);
    sf_lock_release(&runtime->lock);
    notify_workers(runtime);
}

bool sf_runtime_is_empty(sfiber_runtime *runtime)
{
    /* In this order: `live` means nothing until every worker has settled. */
    return atomic_load(&runtime->unsettled) == 0 && atomic_load(&runtime->live) == 0;
}

void sf_runtime_count_tasks_late(sfiber_runtime *runtime, ptrdiff_t change)
{
    atomic_fetch_add(&runtime->live, change);
    if (sf_runtime_is_empty(runtime))
        notify_workers(runtime);
}

void sf_runtime_settle(struct sf_worker *worker)
{
    worker->stopping = true;
    atomic_fetch_add(&worker->runtime->live, worker->live);
    atomic_fetch_sub(&worker->runtime->unsettled, 1);
    sf_runtime_count_tasks_late(worker->runtime, 0);
}

int sf_runtime_admit(sfiber_runtime *runtime)
{
    sf_lock_acquire(&runtime->lock);
    bool stopping = sf_peek(runtime->stopping);
    if (!stopping)
        atomic_fetch_add(&runtime->live, 1);
    sf_lock_release(&runtime->lock);
    return stopping ? -ESHUTDOWN : 0;
}

/* The caller holds the lock, which keeps stalled workers there. */
static void look_for_deadlock_again(sfiber_runtime *runtime)
{
    if (runtime->stalled == runtime->worker_count)
        sf_mail_notice(&runtime->workers[0].mailbox);
}

void sf_runtime_count_idle_thread(sfiber_runtime *runtime, int change)
{
    atomic_fetch_add(&runtime->idle_threads, change);
    if (change < 0)
        return;
    sf_lock_acquire(&runtime->lock);
    look_for_deadlock_again(runtime);
    sf_lock_release(&runtime->lock);
}

int sfiber_runtime_acquire(sfiber_runtime **out)
{
    if (!out)
        return -EINVAL;
    if (!sf_this_worker)
        return -SFIBER_ENOTASK;

    sfiber_runtime *runtime = sf_this_worker->runtime;

    sf_lock_acquire(&runtime->lock);
    runtime->references++;
    runtime->outside_references++;
    sf_lock_release(&runtime->lock);
    *out = runtime;
    return 0;
}

void sfiber_runtime_release(sfiber_runtime *runtime)
{
    if (!runtime || runtime->inherited)
        return;

    sf_lock_acquire(&runtime->lock);
    if (--runtime->outside_references == 0)
        look_for_deadlock_again(runtime);
    sf_lock_release(&runtime->lock);
    sf_runtime_drop(runtime);
}

/* sfiber_run(): a runtime's life from start to end. */
#include <stdio.h>

#include <sfiber/hardening.h>

#include "sched/attachment.h"
#include "sched/dispatch.h"
#include "sched/registry.h"
#include "sched/runtime.h"
#include "sched/spawn.h"

static void *worker_thread(void *arg)
{
    struct sf_worker *worker = arg;
    char name[16];

    snprintf(name, sizeof name, "sfiber-%u", worker->index % SFIBER_WORKERS_MAX);
    pthread_setname_np(pthread_self(), name);
    worker->start_error = sfiber_report_overflows();
    sem_post(&worker->runtime->started);
    sf_worker_run(worker);
    return NULL;
}

/* Starts workers 1 and up. `running` counts the workers that have a thread, after an error too. */
static int start_threads(sfiber_runtime *runtime, unsigned *running)
{
    int error = 0;

    for (*running = 1; *running < runtime->worker_count && !error; ++*running) {
        struct sf_worker *worker = &runtime->workers[*running];

        error = pthread_create(&worker->thread, NULL, worker_thread, worker);
        if (error)
            return -error;
        while (sem_wait(&runtime->started) < 0)
            continue;
        error = worker->start_error;
    }
    return error;
}

static void *first_task(void *arg)
{
    sfiber_runtime *runtime = arg;

    runtime->result = runtime->fn(runtime->arg);
    sf_task_clean_up();
    sf_runtime_stop(runtime);
    return NULL;
}

static int run_workers(sfiber_runtime *runtime)
{
    static const sfiber_attr first = {.name = "main", .worker = SFIBER_ON_WORKER(0)};
    unsigned running;
    int error = start_threads(runtime, &running);

    if (!error)
        error = sfiber_submit(runtime, NULL, &first, first_task, runtime);
    if (error)
        sf_runtime_stop(runtime);
    else
        sf_worker_run(&runtime->workers[0]);

    for (unsigned i = 1; i < running; i++)
        pthread_join(runtime->workers[i].thread, NULL);
    for (unsigned turn = 0; atomic_load(&runtime->visitors); turn++)
        sf_back_off(turn);
    sf_order_acquire(&runtime->visitors);
    return error;
}

int sfiber_run(const sfiber_run_attr *attr, sfiber_fn *fn, void *arg, void **result)
{
    static const sfiber_run_attr defaults;
    sfiber_runtime *runtime;

    if (!fn)
        return -EINVAL;
    if (sf_this_worker)
        return -EBUSY;

    int error = sf_runtime_create(&runtime, attr ? attr : &defaults);

    if (error)
        return error;
    runtime->fn = fn;
    runtime->arg = arg;

    error = sfiber_report_overflows();
    if (!error)
        error = sf_registry_add(runtime);
    if (!error) {
        error = run_workers(runtime);
        sf_attachments_destroy(runtime);
        sf_registry_remove(runtime);
    }
    if (!error && result)
        *result = runtime->result;
    if (runtime->deadlocked)
        error = -EDEADLK;
    sf_runtime_drop(runtime);
    sfiber_trim();
    return error;
}

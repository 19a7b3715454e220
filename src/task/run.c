/* sfiber_run(): a runtime's life from start to end. */
#include <stdio.h>

#include <sfiber/hardening.h>

#include "policy/cpus.h"
#include "policy/share.h"
#include "sched/attachment.h"
#include "sched/registry.h"
#include "task/life.h"
#include "task/loop.h"

static void *worker_thread(void *arg)
{
    struct sf_worker *worker = arg;
    char name[16];

    snprintf(name, sizeof name, "sfiber-%u", worker->index % SFIBER_WORKERS_MAX);
    pthread_setname_np(pthread_self(), name);
    worker->start_error = sfiber_report_overflows();
    sem_post(&worker->runtime->started);
    sf_loop_run(worker);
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
    if (error) {
        atomic_fetch_sub(&runtime->unsettled, runtime->worker_count - running);
        sf_runtime_stop(runtime);
    }
    sf_loop_run(&runtime->workers[0]);

    for (unsigned i = 1; i < running; i++)
        pthread_join(runtime->workers[i].thread, NULL);
    for (unsigned turn = 0; atomic_load(&runtime->visitors); turn++)
        sf_back_off(turn);
    sf_order_acquire(&runtime->visitors);
    return error;
}

static bool is_valid_run_attr(const sfiber_run_attr *attr)
{
    for (size_t i = 0; i < SF_COUNT_OF(attr->reserved); i++) {
        if (attr->reserved[i])
            return false;
    }
    return !(attr->flags & ~(SFIBER_RUN_SELF_CONTAINED | SFIBER_RUN_STALL_MS(UINT16_MAX))) &&
           (attr->workers <= SFIBER_WORKERS_MAX || attr->workers == SFIBER_ALL_CPUS);
}

static unsigned count_workers(const sfiber_run_attr *attr)
{
    unsigned wanted = attr->workers == SFIBER_ALL_CPUS ? sf_usable_cpus() : attr->workers;

    return (unsigned)sf_clamp(wanted, 1, SFIBER_WORKERS_MAX);
}

int sfiber_run(const sfiber_run_attr *attr, sfiber_fn *fn, void *arg, void **result)
{
    static const sfiber_run_attr defaults;
    sfiber_runtime *runtime;

    if (!fn)
        return -EINVAL;
    if (sf_this_worker)
        return -EBUSY;
    attr = attr ? attr : &defaults;
    if (!is_valid_run_attr(attr))
        return -EINVAL;

    int error = sf_runtime_create(&runtime, attr, count_workers(attr));

    if (error)
        return error;
    runtime->fn = fn;
    runtime->arg = arg;

    error = sfiber_report_overflows();
    if (!error && runtime->worker_count > 1)
        error = sf_shares_create(runtime);
    if (!error)
        error = sf_registry_add(runtime);
    if (!error) {
        error = sf_launcher_begin(runtime);
        if (!error)
            error = sf_checks_begin(runtime);
        if (!error)
            error = run_workers(runtime);
        sf_checks_end(runtime);
        sf_attachments_destroy(runtime);
        sf_launcher_end(runtime);
        sf_registry_remove(runtime);
    }
    if (!error && result)
        *result = runtime->result;
    if (runtime->deadlocked)
        error = -EDEADLK;
    sf_shares_destroy(runtime);
    sf_runtime_finish(runtime);
    sfiber_trim();
    return error;
}

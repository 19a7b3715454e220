#include "sched/registry.h"

#include "sched/attachment.h"
#include "sched/runtime.h"

struct sf_list sf_runtimes = SF_LIST_INIT(sf_runtimes);

static pthread_mutex_t registry_lock = PTHREAD_MUTEX_INITIALIZER;
static struct sf_totals of_ended_runtimes;

static void lock_registry(void)
{
    pthread_mutex_lock(&registry_lock);
}

static void unlock_registry(void)
{
    pthread_mutex_unlock(&registry_lock);
}

static void close_pollers(sfiber_runtime *runtime, unsigned count)
{
    for (unsigned i = 0; i < count; i++)
        sf_poller_close(&runtime->workers[i].poller);
}

/*
 * The child shares each epoll instance with the parent, and must not take its events. The memory
 * is left alone: lost threads may have been changing it, and the caller may be on a task's stack.
 */
static void abandon_runtimes(void)
{
    sf_this_worker = NULL;
    SF_LIST_EACH (link, &sf_runtimes) {
        sfiber_runtime *runtime = SF_CONTAINER_OF(link, sfiber_runtime, link);

        runtime->inherited = true;
        close_pollers(runtime, runtime->worker_count);
        sf_attachments_forked(runtime);
    }
    sf_list_init(&sf_runtimes);
    unlock_registry();
}

static int watch_forks(void)
{
    /* A lock of its own: fork() holds libc's list of handlers while it takes the registry's. */
    static pthread_mutex_t once = PTHREAD_MUTEX_INITIALIZER;
    static _Atomic bool watching;
    int error = 0;

    if (atomic_load(&watching))
        return 0;
    pthread_mutex_lock(&once);
    if (!atomic_load(&watching)) {
        error = pthread_atfork(lock_registry, unlock_registry, abandon_runtimes);
        atomic_store(&watching, !error);
    }
    pthread_mutex_unlock(&once);
    return -error;
}

static int open_pollers(sfiber_runtime *runtime)
{
    for (unsigned i = 0; i < runtime->worker_count; i++) {
        int error = sf_poller_open(&runtime->workers[i].poller);

        if (error) {
            close_pollers(runtime, i);
            return error;
        }
    }
    return 0;
}

int sf_registry_add(sfiber_runtime *runtime)
{
    int error = watch_forks();

    if (error)
        return error;
    lock_registry();
    error = open_pollers(runtime);
    if (!error)
        sf_list_push_back(&sf_runtimes, &runtime->link);
    unlock_registry();
    return error;
}

static void add_counters(struct sf_totals *totals, sfiber_runtime *runtime)
{
    for (unsigned i = 0; i < runtime->worker_count; i++) {
        struct sf_counters *counters = &runtime->workers[i].counters;

        totals->ended += sf_peek(counters->ended);
        totals->spawned += sf_peek(counters->spawned);
        totals->switches += sf_peek(counters->switches);
    }
}

void sf_registry_remove(sfiber_runtime *runtime)
{
    lock_registry();
    sf_list_remove(&runtime->link);
    add_counters(&of_ended_runtimes, runtime);
    close_pollers(runtime, runtime->worker_count);
    unlock_registry();
}

struct sf_totals sf_registry_totals(void)
{
    lock_registry();
    struct sf_totals totals = of_ended_runtimes;
    SF_LIST_EACH (link, &sf_runtimes) {
        sfiber_runtime *runtime = SF_CONTAINER_OF(link, sfiber_runtime, link);

        add_counters(&totals, runtime);
        totals.workers += runtime->worker_count;
    }
    unlock_registry();
    return totals;
}

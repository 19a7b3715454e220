/*
 * Starts the threads that a runtime needs once tasks have run. They get the settings that
 * sfiber_run() was called with, whatever a task has done to its worker's.
 *
 * The worker starts such a thread itself, so that it is in the worker's sandbox, and the thread
 * then changes its settings. But regaining priority takes a privilege. So a runtime of several
 * workers keeps an idle thread, which starts threads for a worker that has given priority up.
 */
#ifndef SF_SCHED_LAUNCHER_H
#define SF_SCHED_LAUNCHER_H

#include <semaphore.h>
#include <signal.h>

#include <sfiber/runtime.h>

#include "sched/thread_settings.h"

struct sf_launcher {
    struct sf_thread_settings settings;
    pthread_t thread;
    pid_t tid; /* of that idle thread, or 0 if there is none */

    pthread_mutex_t lock; /* held from a request to its answer */
    sem_t asked, answered;
    struct sf_launch *request; /* NULL asks it to end */
    pthread_t *started;
    int error;
};

/* In sfiber_run(), before the first task and after the last thread. Returns 0 or -errno. */
int sf_launcher_begin(sfiber_runtime *runtime);
void sf_launcher_end(sfiber_runtime *runtime);

/* As pthread_create(), but returns 0 or -errno. The thread begins with signals blocked. */
int sf_launch(sfiber_runtime *runtime, pthread_t *thread, sfiber_fn *fn, void *arg);

/* Blocks all but faults, which would then kill without a handler. `earlier` may be NULL. */
void sf_block_all_but_faults(sigset_t *earlier);

#endif

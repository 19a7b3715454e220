/*
 * The way out of a shutdown that is stuck. Once no running runtime waits for signals, a SIGTERM or
 * SIGINT that comes and that no task takes in time gets the action that it had before. A thread
 * sees to that, as every worker may be held, and every other thread may block the signal.
 */
#ifndef SF_PROCESS_SHUTDOWN_H
#define SF_PROCESS_SHUTDOWN_H

#include <pthread.h>
#include <stdatomic.h>

#include <sfiber/runtime.h>

/* One for each runtime that has waited for a signal. */
struct sf_shutdown_watch {
    sfiber_runtime *runtime;
    bool has_thread;
    pthread_t thread;
    _Atomic int over; /* the thread sleeps on it */
};

/* As the runtime stops; and when nothing else is left of it. */
void sf_shutdown_watch_begin(struct sf_shutdown_watch *watch);
void sf_shutdown_watch_end(struct sf_shutdown_watch *watch);

#endif

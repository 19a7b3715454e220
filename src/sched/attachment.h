/* State that the layers above the scheduler keep for each runtime, such as the blocking pool. */
#ifndef SF_SCHED_ATTACHMENT_H
#define SF_SCHED_ATTACHMENT_H

#include <sfiber/runtime.h>

/* A static constant, whose address identifies the attachment. */
struct sf_attachment_type {
    /* Runs once, in the first task that asks, and must not wait. Returns 0 or -errno. */
    int (*create)(sfiber_runtime *runtime, void **state);
    /* Runs once, as the runtime stops or after a later `create`, and must not wait. Or NULL. */
    void (*stopping)(void *state);
    /* Runs in sfiber_run(), when every task and worker has ended but the pollers are open. */
    void (*destroy)(void *state);
    /*
     * Runs instead of destroy in the child of a fork, or is NULL. Other threads are gone and may
     * have held locks. The pollers are closed. It should only close descriptors.
     */
    void (*forked)(void *state);
    bool goes_last; /* it is destroyed after the others, which may take long */
};

/* Finds or creates the state of the calling task's runtime. Returns 0 or a negative errno value. */
int sf_attachment_get(const struct sf_attachment_type *type, void **state);

/* For the scheduler: runs `stopping`; `destroy`, newest first; or `forked`. */
void sf_attachments_stop(sfiber_runtime *runtime);
void sf_attachments_destroy(sfiber_runtime *runtime);
void sf_attachments_forked(sfiber_runtime *runtime);

/* The options that the runtime was started with; zero still means the default. */
const sfiber_run_attr *sf_runtime_attr(const sfiber_runtime *runtime);

/*
 * Counts a thread of the library's own as idle (+1) or no longer idle (-1, also before it exits).
 * Any other thread in the process might wake a task, and so keeps a deadlock from being reported.
 */
void sf_runtime_count_idle_thread(sfiber_runtime *runtime, int change);

#endif

/* Reaching a runtime from ordinary threads. */
#ifndef SFIBER_RUNTIME_H
#define SFIBER_RUNTIME_H

#include <sfiber/base.h>
#include <sfiber/task.h>

SFIBER_BEGIN_DECLS

typedef struct sfiber_runtime sfiber_runtime;

/**
 * sfiber_runtime_acquire - get a reference to the calling task's runtime
 *
 * Any thread may use the reference. It does not delay the end of sfiber_run(), but until it is
 * released, it and the handles of tasks not yet joined stay valid. No deadlock is reported while
 * one is held.
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -EINVAL          `out` is NULL.
 *   -SFIBER_ENOTASK  The caller is not a task.
 */
SFIBER_API int sfiber_runtime_acquire(sfiber_runtime **out);

/**
 * sfiber_runtime_release - give up a reference to a runtime
 *
 * Any thread may call this. NULL is ignored.
 */
SFIBER_API void sfiber_runtime_release(sfiber_runtime *runtime);

/**
 * sfiber_submit - start a task from any thread
 *
 * The same as sfiber_spawn(), in the given runtime. A task that is accepted always runs.
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -EINVAL     `runtime` or `fn` is NULL, or `attr` is invalid.
 *   -ENOMEM     There is no memory for the task or its stacks.
 *   -ESHUTDOWN  The runtime's first task has returned, or the runtime belongs to the parent of this
 *               process.
 */
SFIBER_API int sfiber_submit(sfiber_runtime *runtime, sfiber_task **out, const sfiber_attr *attr,
                             sfiber_fn *fn, void *arg);

SFIBER_END_DECLS

#endif

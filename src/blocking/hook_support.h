/* What either library exports for sfiber-hooks alone. */
#ifndef SF_BLOCKING_HOOK_SUPPORT_H
#define SF_BLOCKING_HOOK_SUPPORT_H

#include <stddef.h>

#include "base/compiler.h"
#include "sfiber/blocking.h"

/*
 * The way to the running task's word for the hooks, in bytes. They follow it by themselves, since
 * they run inside malloc, signal handlers and the making of a thread's extra stacks, where no call
 * into hardened code is safe.
 */
struct sf_hook_path {
    uintptr_t worker; /* from the anchor to the thread's pointer to its worker, which may be NULL */
    size_t task;      /* in the worker, its pointer to the running task */
    size_t fiber;     /* in the task, a pointer that is NULL while the scheduler's loop runs */
    size_t word;      /* in the task, 32 bits that start as 0 */
};

/* `anchor` is an initial-exec variable of the calling thread, so the path serves every thread. */
SFIBER_API void sfiber_hook_path_(struct sf_hook_path *path, const void *anchor);

/* Returns how far a task's sf_hold_counts lie after its word. The caller will keep them. */
SFIBER_API size_t sfiber_hook_counts_(void);

/* Whether that has been called. The hooks of release 1.1 do not, and have another kind of word. */
SF_HIDDEN extern _Atomic bool sf_hooks_keep_counts;

/* Where the running fiber's locals can be: its machine stack, and its unsafe stack or nothing. */
struct sf_hook_stacks {
    struct {
        uintptr_t low;
        size_t size;
    } of[2];
};

SFIBER_API void sfiber_hook_stacks_(struct sf_hook_stacks *stacks);

/* sfiber_call_blocking() in the lane for lookups, for a function that may outlive the runtime. */
SFIBER_API int sfiber_hook_call_(sfiber_fn *fn, void *arg, sfiber_abandon_fn *abandon,
                                 sfiber_time deadline);

typedef int sf_closer_fn(void *arg);

/* sfiber_close() for a descriptor that `closer` closes or replaces. Returns what that does. */
SFIBER_API int sfiber_hook_close_(int fd, sf_closer_fn *closer, void *arg);

/*
 * Keeps `fd` from being closed during system calls that do not block; no task may switch meanwhile.
 * `*owner` starts as 0. The first pin notes there what has the number, and later ones fail if that
 * has been closed. Both return 0 or a negative errno value: -EBADF after a close.
 */
SFIBER_API int sfiber_hook_pin_(int fd, uint64_t *owner);
SFIBER_API int sfiber_hook_unpin_(int fd, uint64_t owner);

#endif

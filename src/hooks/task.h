/* Whether the caller of a hook is a task that may park. None of this calls into sfiber. */
#ifndef SF_HOOKS_TASK_H
#define SF_HOOKS_TASK_H

#include <stdatomic.h>
#include <stdbool.h>

#include "base/compiler.h"
#include "blocking/hook_support.h"
#include "sched/holds.h"

/* All zero until the library's constructor has run. */
SF_HIDDEN extern struct sf_hook_path sf_hook_path;
SF_HIDDEN extern size_t sf_hold_counts_offset;

/* Signal handlers running on this thread. It is also the anchor of the path. */
SF_HIDDEN extern SF_THREAD_LOCAL unsigned sf_handlers_running;

/* The calling task's word, or NULL outside a task. */
SF_INLINE volatile struct sf_hooked_task *sf_hooked_task(void)
{
    if (sf_unlikely(!sf_hook_path.worker))
        return NULL;
    char *worker = *(char *volatile *)((uintptr_t)&sf_handlers_running + sf_hook_path.worker);
    char *task = worker ? *(char *volatile *)(worker + sf_hook_path.task) : NULL;
    if (!task || !*(void **)(task + sf_hook_path.fiber))
        return NULL;
    return (struct sf_hooked_task *)(task + sf_hook_path.word);
}

SF_INLINE volatile union sf_hold_counts *sf_hold_counts(volatile struct sf_hooked_task *task)
{
    return (volatile union sf_hold_counts *)((uintptr_t)task + sf_hold_counts_offset);
}

/* Keeps the calling task, if there is one, from parking. Returns it, for sf_hold_end(). */
SF_INLINE volatile struct sf_hooked_task *sf_hold_begin(enum sf_hold kind)
{
    volatile struct sf_hooked_task *task = sf_hooked_task();
    if (!task)
        return NULL;
    volatile union sf_hold_counts *counts = sf_hold_counts(task);
    if (task->holds++ == 0) {
        counts->words[0] = 0;
        counts->words[1] = 0;
    }
    counts->of[kind]++;
    return task;
}

/* Returns false if there was no hold, as when a task unlocks what another has locked. */
SF_INLINE bool sf_hold_end(volatile struct sf_hooked_task *task, enum sf_hold kind)
{
    if (!task || !task->holds)
        return false;
    sf_hold_counts(task)->of[kind]--;
    task->holds--;
    return true;
}

struct sf_scoped_hold {
    volatile struct sf_hooked_task *task;
    enum sf_hold kind;
};

static inline void sf_scoped_hold_end(const struct sf_scoped_hold *hold)
{
    sf_hold_end(hold->task, hold->kind);
}

/* It also ends if the scope is left by an exception. */
#define SF_HOLD_IN_THIS_SCOPE(kind)                                                                \
    struct sf_scoped_hold scoped_hold                                                              \
        __attribute__((cleanup(sf_scoped_hold_end), unused)) = {sf_hold_begin(kind), kind}

SF_INLINE bool sf_is_unheld_task(void)
{
    volatile struct sf_hooked_task *task = sf_hooked_task();
    return task && !task->holds;
}

/* False in the child of vfork(), which shares the memory of the runtime but is no part of it. */
bool sf_is_own_process(void);

/* Whether a runtime may be told that a descriptor is being closed. */
bool sf_may_forget(void);

#endif

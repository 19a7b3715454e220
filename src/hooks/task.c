#include "hooks/task.h"

#include <pthread.h>
#include <stdlib.h>
#include <unistd.h>

#include "hooks/libc.h"
#include "sfiber/hooks.h"

struct sf_hook_path sf_hook_path;
size_t sf_hold_counts_offset;
SF_THREAD_LOCAL unsigned sf_handlers_running;

static pid_t own_process;

/* In a fork's child sfiber's locks may be held, until its handlers have run. They have by the time
 * that a task of the child's own runs. */
static atomic_bool newly_forked;

bool sf_is_own_process(void)
{
    if (getpid() != own_process)
        return false;
    if (sf_unlikely(newly_forked) && sf_is_unheld_task())
        newly_forked = false;
    return true;
}

bool sf_may_forget(void)
{
    return !sf_handlers_running && sf_is_own_process() && !newly_forked;
}

/* The child keeps the hold, for the fork handlers to which it still looks like a task. */
static void hold_for_fork(void)
{
    sf_hold_begin(SF_HOLD_FORK);
}

static void release_after_fork(void)
{
    sf_hold_end(sf_hooked_task(), SF_HOLD_FORK);
}

/* The program's handlers are newer than those two, and so run outside them. */
SF_HOOK(pid_t, fork, void)
{
    volatile struct sf_hooked_task *task = sf_hold_begin(SF_HOLD_FORK);
    pid_t child = SF_LIBC(fork)();
    if (child != 0)
        sf_hold_end(task, SF_HOLD_FORK);
    return child;
}

static void become_own_process(void)
{
    own_process = getpid();
    newly_forked = true;
}

__attribute__((constructor)) static void find_tasks(void)
{
    if (pthread_atfork(hold_for_fork, release_after_fork, become_own_process) != 0)
        abort();
    own_process = getpid();
    sf_hold_counts_offset = sfiber_hook_counts_();
    struct sf_hook_path path;
    sfiber_hook_path_(&path, &sf_handlers_running);
    sf_hook_path = path;
}

int sfiber_hooks_disable(void)
{
    return sf_hold_begin(SF_HOLD_DISABLED) ? 0 : -SFIBER_ENOTASK;
}

int sfiber_hooks_enable(void)
{
    volatile struct sf_hooked_task *task = sf_hooked_task();
    if (!task)
        return -SFIBER_ENOTASK;
    return sf_hold_end(task, SF_HOLD_DISABLED) ? 0 : -EINVAL;
}

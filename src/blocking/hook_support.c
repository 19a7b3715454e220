#include "blocking/hook_support.h"

#include "blocking/call.h"
#include "fiber/control.h"
#include "sched/worker.h"

_Atomic bool sf_hooks_keep_counts;

void sfiber_hook_path_(struct sf_hook_path *path, const void *anchor)
{
    *path = (struct sf_hook_path){.worker = (uintptr_t)&sf_this_worker - (uintptr_t)anchor,
                                  .task = offsetof(struct sf_worker, current),
                                  .fiber = offsetof(sfiber_task, fiber),
                                  .word = offsetof(sfiber_task, hooks)};
}

size_t sfiber_hook_counts_(void)
{
    sf_hooks_keep_counts = true;
    return offsetof(sfiber_task, hold_counts) - offsetof(sfiber_task, hooks);
}

void sfiber_hook_stacks_(struct sf_hook_stacks *stacks)
{
    const sfiber *fiber = sf_running.fiber;

    *stacks = (struct sf_hook_stacks){0};
    for (int kind = 0; kind <= SF_UNSAFE_STACK; kind++) {
        stacks->of[kind].low = fiber->stacks[kind].low;
        stacks->of[kind].size = fiber->start[kind] - fiber->stacks[kind].low;
    }
}

int sfiber_hook_call_(sfiber_fn *fn, void *arg, sfiber_abandon_fn *abandon, sfiber_time deadline)
{
    struct sf_call call = {
        .fn = fn, .arg = arg, .abandon = abandon, .self_contained = true, .lane = SF_LANE_LOOKUPS};
    return sf_blocking_call(&call, NULL, deadline);
}

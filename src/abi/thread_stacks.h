/* The shadow and unsafe stacks of threads. */
#ifndef SF_ABI_THREAD_STACKS_H
#define SF_ABI_THREAD_STACKS_H

#include "abi/abi.h"
#include "fiber/thread.h"

/* The stacks that go with one machine stack, by kind. The entry for SF_MACHINE stays empty. */
struct sf_extra_stacks {
    struct sf_stack of[SF_STACK_KINDS];
};

/* Safe in a signal handler. Returns 0 or -ENOMEM. */
int sf_extra_stacks_map(struct sf_extra_stacks *stacks, size_t size);
void sf_extra_stacks_unmap(struct sf_extra_stacks *stacks);

/* The thread's alternate signal stack, and the stacks that handlers use with it. */
struct sf_alternate {
    uintptr_t start;
    size_t size;
    struct sf_extra_stacks stacks;
};
extern SF_THREAD_LOCAL struct sf_alternate sf_alternate;

/* The test that sf_call_in makes. */
SF_INLINE bool sf_thread_has_stacks(void)
{
    return SF_SHADOW_STACK ? sf_running.fiber != NULL : sf_unsafe_pointer() != 0;
}

#endif

/* Guarded stacks of the three kinds. */
#ifndef SF_STACK_STACK_H
#define SF_STACK_STACK_H

#include <stdbool.h>

#include "base/compiler.h"

/* A build uses the first SF_STACK_KINDS of these. */
enum sf_stack_kind {
    SF_MACHINE,
    SF_UNSAFE,
    SF_SHADOW,
};
#define SF_STACK_KINDS (1 + SF_UNSAFE_STACK + SF_SHADOW_STACK)

/* Far above any address space, and far below where sums of sizes overflow. */
#define SF_STACK_SIZE_MAX ((size_t)1 << 56)

struct sf_region;

struct sf_stack {
    uintptr_t low;            /* The lowest usable address; hidden for a shadow stack. */
    size_t size;              /* Usable bytes: whole pages, or 0 if there is no stack. */
    struct sf_region *region; /* The region that it is a slot of, or null. */
};

SF_INLINE uintptr_t sf_stack_high(const struct sf_stack *stack)
{
    return stack->low + stack->size;
}

size_t sf_page_size(void);

/* The size of the guard at each end of a stack. */
size_t sf_guard_size(enum sf_stack_kind kind, size_t size);

/* A slot in a shared region, for a fiber. `size` is whole pages. Returns 0 or -ENOMEM. */
int sf_stack_acquire(struct sf_stack *stack, enum sf_stack_kind kind, size_t size);

/*
 * The same in two steps, of which the first touches no memory. The second fails only if the kernel
 * has no memory for a page table, or if the slot has been locked since and the process has neither
 * mappings left nor the right to lock it again. It can be tried again.
 */
int sf_stack_reserve(struct sf_stack *stack, enum sf_stack_kind kind, size_t size);
int sf_stack_commit(const struct sf_stack *stack);

/* Gives the slot and its memory back. `stack` may lie in that memory. */
void sf_stack_release(const struct sf_stack *stack, enum sf_stack_kind kind);

/* Gives back the memory of all but the page where frames begin. */
void sf_stack_shrink(const struct sf_stack *stack, enum sf_stack_kind kind);

/* A mapping of its own, for a thread. Safe in a signal handler. Returns 0 or -ENOMEM. */
int sf_stack_map(struct sf_stack *stack, enum sf_stack_kind kind, size_t size);

/* Undoes sf_stack_map() and empties `stack`. Ignores an empty one. */
void sf_stack_unmap(struct sf_stack *stack, enum sf_stack_kind kind);

#endif

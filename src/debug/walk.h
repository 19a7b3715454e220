/* Reads a fiber's return addresses: from its shadow stack, or else along its frame pointers. */
#ifndef SF_DEBUG_WALK_H
#define SF_DEBUG_WALK_H

#include "fiber/fiber.h"
#include "stack/secret.h"

/*
 * `copy` is a snapshot of a suspended fiber, or one whose context is from sf_walk_from_here().
 * Whatever its context holds, nothing outside its stacks is read. Returns how many were stored.
 */
size_t sf_walk(const sfiber *copy, void **frames, size_t capacity);

/* Makes a copy of the running context lead to the caller of the function that this is in. */
SF_INLINE void sf_walk_from_here(struct sf_context *context)
{
    context->pc = 0;
    context->fp = context->sp = (uintptr_t)__builtin_frame_address(0);
#if SF_SHADOW_STACK
    context->mark = sf_arch_shadow_pointer(sf_secret);
#endif
}

#endif

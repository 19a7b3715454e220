/*
 * A pointer to a shadow stack is stored "hidden": with the process's secret added. Sums and
 * differences work on hidden pointers as they are, so little code ever needs the plain one.
 */
#ifndef SF_STACK_SECRET_H
#define SF_STACK_SECRET_H

#include "arch/context.h"

/* Random, with bit 63 set and bit 62 clear: a hidden pointer is negative. Read-only once set. */
SF_HIDDEN extern uintptr_t sf_secret;

/* Ends the program if the kernel has none to give. */
uint64_t sf_random(void);

#if SF_SHADOW_STACK

SF_INLINE void sf_shadow_store(uintptr_t hidden, uintptr_t value)
{
    sf_arch_shadow_store(hidden, sf_secret, value);
}

SF_INLINE uintptr_t sf_shadow_load(uintptr_t hidden)
{
    return sf_arch_shadow_load(hidden, sf_secret);
}

/* Follows a call that handled plain pointers, which a compiler may have left on the stack. */
SF_INLINE void sf_forget_plain_pointers(void)
{
    sf_arch_scrub();
}

#else

SF_INLINE void sf_forget_plain_pointers(void)
{
}

#endif

#endif

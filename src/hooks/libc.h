/* Standing in for libc's functions, and reaching its own. */
#ifndef SF_HOOKS_LIBC_H
#define SF_HOOKS_LIBC_H

#include <stdatomic.h>

#include "base/compiler.h"
#include "sfiber/base.h"

struct sf_libc_entry {
    const char *name;
    void *_Atomic function; /* the next of that name: libc's, or another library's stand-in */
};

SF_COLD void *sf_libc_find(struct sf_libc_entry *entry);

/* Other libraries' constructors may call a hook before this library's has filled the entries. */
SF_INLINE void *sf_libc_function(struct sf_libc_entry *entry)
{
    void *function = atomic_load_explicit(&entry->function, memory_order_relaxed);
    return sf_likely(function) ? function : sf_libc_find(entry);
}

#define SF_LIBC_ENTRY(name)                                                                        \
    static struct sf_libc_entry sf_libc_##name = {#name, NULL};                                    \
    static struct sf_libc_entry *sf_listed_##name                                                  \
        __attribute__((section("sf_libc_entries"), used, retain)) = &sf_libc_##name

/*
 * Starts the definition of a hook. In C it has another name than libc's, whose headers would rename
 * it, fortify it, or let the compiler take its arguments for valid.
 */
#define SF_HOOK(type, name, ...)                                                                   \
    SF_LIBC_ENTRY(name);                                                                           \
    SFIBER_API type sf_hook_##name(__VA_ARGS__) __asm__(#name);                                    \
    type sf_hook_##name(__VA_ARGS__)

/* The function that a hook of this file stands in for. */
#define SF_LIBC(name) ((__typeof__(&sf_hook_##name))sf_libc_function(&sf_libc_##name))

/* Gives a hook of this file a second name, which in libc is the same function. */
#define SF_HOOK_ALIAS(name, other)                                                                 \
    SFIBER_API __typeof__(sf_hook_##other) sf_hook_##name __asm__(#name)                           \
        __attribute__((alias(#other)));

#endif

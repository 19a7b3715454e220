/* What this build has, and short names for compiler extensions. Assembly includes it too. */
#ifndef SF_BASE_COMPILER_H
#define SF_BASE_COMPILER_H

#ifdef __has_feature
#if __has_feature(shadow_call_stack)
#define SF_SHADOW_STACK 1
#endif
#if __has_feature(safe_stack)
#define SF_UNSAFE_STACK 1
#endif
#endif
#ifndef SF_SHADOW_STACK
#define SF_SHADOW_STACK 0
#endif
#ifndef SF_UNSAFE_STACK
#define SF_UNSAFE_STACK 0
#endif

#ifndef __ASSEMBLER__

#include <stddef.h>
#include <stdint.h>

/* Initial-exec: one load, no call, and so safe in a signal handler. */
#define SF_THREAD_LOCAL __thread __attribute__((tls_model("initial-exec")))

#define SF_INLINE static inline __attribute__((always_inline))
#define SF_NOINLINE __attribute__((noinline))
#define SF_COLD __attribute__((cold, noinline))
#define SF_HIDDEN __attribute__((visibility("hidden")))

/* For a function that is null unless the program brings it. */
#define SF_OPTIONAL __attribute__((weak, visibility("default")))

/* For what only assembly refers to, which link-time optimisation cannot see. */
#define SF_USED_BY_ASSEMBLY __attribute__((used))

#define sf_likely(condition) __builtin_expect(!!(condition), 1)
#define sf_unlikely(condition) __builtin_expect(!!(condition), 0)

#define SF_COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))
#define SF_CONTAINER_OF(pointer, type, member)                                                     \
    ((type *)((char *)(pointer) - offsetof(type, member)))

/* `unit` is a power of two. */
static inline uintptr_t sf_round_down(uintptr_t value, uintptr_t unit)
{
    return value & ~(unit - 1);
}

static inline uintptr_t sf_round_up(uintptr_t value, uintptr_t unit)
{
    return sf_round_down(value + unit - 1, unit);
}

static inline size_t sf_clamp(size_t value, size_t least, size_t most)
{
    if (value < least)
        return least;
    return value < most ? value : most;
}

#endif

#endif

/* What the files of the ABI layer share. docs/hardening.md explains the whole. */
#ifndef SF_ABI_ABI_H
#define SF_ABI_ABI_H

#include <sys/syscall.h>

#include "arch/abi.h"
#include "arch/interposed.h"

/* For code that runs before x18 and the unsafe stack pointer are sound, or that moves them. */
#define SF_UNINSTRUMENTED __attribute__((no_sanitize("shadow-call-stack", "safe-stack"), noinline))

/* Written at start-up, while the library's RELRO is open, and read-only afterwards. */
#define SF_SET_ONCE __attribute__((section(".data.rel.ro"), used))

/* A call through a pointer keeps x18 even before the library's jump slots are patched. */
#define SF_BY_POINTER(function)                                                                    \
    ({                                                                                             \
        __typeof__(&(function)) volatile pointer = &(function);                                    \
        pointer;                                                                                   \
    })

/* libc's own version of a function that the library interposes. */
#define SF_DECLARE_REAL(name, ...) SF_HIDDEN extern sfiber_any_fn *sf_real_##name;
SF_HAS_REAL(SF_DECLARE_REAL)
#define SF_REAL(name) ((__typeof__(&(name)))sf_real_##name)

/* Defines the body of an interposed function, after its return type. */
#define SF_INTERPOSE(name) SF_USED_BY_ASSEMBLY sf_interposed_##name

/* Returns the mask to restore. glibc's own signals are blocked too, so keep it short. */
SF_INLINE uint64_t sf_block_signals(void)
{
    uint64_t all = UINT64_MAX;
    uint64_t old = 0;
    sf_arch_syscall(SYS_rt_sigprocmask, SIG_SETMASK, (uintptr_t)&all, (uintptr_t)&old, sizeof(all));
    return old;
}

SF_INLINE void sf_restore_signals(uint64_t mask)
{
    sf_arch_syscall(SYS_rt_sigprocmask, SIG_SETMASK, (uintptr_t)&mask, 0, sizeof(mask));
}

/* Sets the secrets, and makes the library's own calls out safe. It runs on borrowed stacks. */
void sf_start_library(void);

#endif

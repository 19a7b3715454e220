/*
 * The guards of C++ statics, from the Itanium C++ ABI. They are implemented here and not passed on,
 * since a C++ runtime that is static, or that dlopen loads, cannot be found as the next in line.
 */
#include <dlfcn.h>
#include <errno.h>
#include <limits.h>
#include <linux/futex.h>
#include <stdio.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/order.h"
#include "hooks/task.h"

/* Compiled code tests the first byte. The others are as in libstdc++, which may share a guard. */
enum {
    GUARD_DONE = 0x1,
    GUARD_TAKEN = 0x100,
    GUARD_AWAITED = 0x10000,
};

SFIBER_API int __cxa_guard_acquire(atomic_uint *guard);
SFIBER_API void __cxa_guard_release(atomic_uint *guard);
SFIBER_API void __cxa_guard_abort(atomic_uint *guard);

static void guard_futex(atomic_uint *guard, int operation, unsigned value)
{
    int saved_errno = errno;
    syscall(SYS_futex, guard, operation, value, NULL);
    errno = saved_errno;
}

/* Returns 1 if the caller is to run the initialiser. */
int __cxa_guard_acquire(atomic_uint *guard)
{
    for (;;) {
        unsigned state = 0;
        if (atomic_compare_exchange_strong(guard, &state, GUARD_TAKEN)) {
            sf_hold_begin(SF_HOLD_STATIC);
            return 1;
        }
        if (state & GUARD_DONE)
            return 0;
        if (atomic_compare_exchange_strong(guard, &state, state | GUARD_AWAITED))
            guard_futex(guard, FUTEX_WAIT, state | GUARD_AWAITED);
    }
}

static void leave_guard(atomic_uint *guard, unsigned state)
{
    if (atomic_exchange(guard, state) & GUARD_AWAITED)
        guard_futex(guard, FUTEX_WAKE, INT_MAX);
    sf_hold_end(sf_hooked_task(), SF_HOLD_STATIC);
}

void __cxa_guard_release(atomic_uint *guard)
{
    leave_guard(guard, GUARD_DONE);
}

void __cxa_guard_abort(atomic_uint *guard)
{
    leave_guard(guard, 0);
}

__attribute__((constructor)) static void check_that_guards_are_ours(void)
{
    Dl_info found, own;
    if (__tsan_acquire)
        fputs(
            "sfiber: under ThreadSanitizer, sfiber-hooks lets a task park in pthread_once() and in "
            "the initialiser of a static, and races may be reported that are none\n",
            stderr);
    else if (dladdr(dlsym(RTLD_DEFAULT, "__cxa_guard_acquire"), &found) &&
             dladdr(&sf_hook_path, &own) && found.dli_fbase != own.dli_fbase)
        fprintf(stderr,
                "sfiber: %s guards C++ statics in place of sfiber-hooks, so a task can park in "
                "an initialiser: link sfiber-hooks before the C++ runtime\n",
                found.dli_fname);
}

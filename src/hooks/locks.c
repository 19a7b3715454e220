/*
 * What belongs to a thread. If a task parked while it held one of these, the worker's next task to
 * want it would block the thread for ever or, with a recursive lock, walk straight in.
 */
#include <errno.h>
#include <threads.h>

#include "hooks/libc.h"
#include "hooks/task.h"

/* A robust mutex is also taken when its owner has died. */
SF_INLINE int hold_if_taken(int result, enum sf_hold kind)
{
    if (result == 0 || result == EOWNERDEAD)
        sf_hold_begin(kind);
    return result;
}

SF_INLINE int release_if_unlocked(int result, enum sf_hold kind)
{
    if (result == 0)
        sf_hold_end(sf_hooked_task(), kind);
    return result;
}

#define HOOK_LOCK(name, count, kind)                                                               \
    SF_HOOK(int, name, void *lock)                                                                 \
    {                                                                                              \
        return count(SF_LIBC(name)(lock), kind);                                                   \
    }
#define HOOK_TIMED_LOCK(name, kind)                                                                \
    SF_HOOK(int, name, void *lock, const struct timespec *until)                                   \
    {                                                                                              \
        return hold_if_taken(SF_LIBC(name)(lock, until), kind);                                    \
    }
#define HOOK_CLOCK_LOCK(name, kind)                                                                \
    SF_HOOK(int, name, void *lock, clockid_t clock, const struct timespec *until)                  \
    {                                                                                              \
        return hold_if_taken(SF_LIBC(name)(lock, clock, until), kind);                             \
    }

_Static_assert(thrd_success == 0, "C11's locks report success as POSIX's do");

HOOK_LOCK(pthread_mutex_lock, hold_if_taken, SF_HOLD_MUTEX)
HOOK_LOCK(pthread_mutex_trylock, hold_if_taken, SF_HOLD_MUTEX)
HOOK_TIMED_LOCK(pthread_mutex_timedlock, SF_HOLD_MUTEX)
HOOK_CLOCK_LOCK(pthread_mutex_clocklock, SF_HOLD_MUTEX)
HOOK_LOCK(pthread_mutex_unlock, release_if_unlocked, SF_HOLD_MUTEX)

HOOK_LOCK(pthread_rwlock_rdlock, hold_if_taken, SF_HOLD_RWLOCK)
HOOK_LOCK(pthread_rwlock_wrlock, hold_if_taken, SF_HOLD_RWLOCK)
HOOK_LOCK(pthread_rwlock_tryrdlock, hold_if_taken, SF_HOLD_RWLOCK)
HOOK_LOCK(pthread_rwlock_trywrlock, hold_if_taken, SF_HOLD_RWLOCK)
HOOK_TIMED_LOCK(pthread_rwlock_timedrdlock, SF_HOLD_RWLOCK)
HOOK_TIMED_LOCK(pthread_rwlock_timedwrlock, SF_HOLD_RWLOCK)
HOOK_CLOCK_LOCK(pthread_rwlock_clockrdlock, SF_HOLD_RWLOCK)
HOOK_CLOCK_LOCK(pthread_rwlock_clockwrlock, SF_HOLD_RWLOCK)
HOOK_LOCK(pthread_rwlock_unlock, release_if_unlocked, SF_HOLD_RWLOCK)

HOOK_LOCK(pthread_spin_lock, hold_if_taken, SF_HOLD_SPIN_LOCK)
HOOK_LOCK(pthread_spin_trylock, hold_if_taken, SF_HOLD_SPIN_LOCK)
HOOK_LOCK(pthread_spin_unlock, release_if_unlocked, SF_HOLD_SPIN_LOCK)

HOOK_LOCK(mtx_lock, hold_if_taken, SF_HOLD_C11_MUTEX)
HOOK_LOCK(mtx_trylock, hold_if_taken, SF_HOLD_C11_MUTEX)
HOOK_TIMED_LOCK(mtx_timedlock, SF_HOLD_C11_MUTEX)
HOOK_LOCK(mtx_unlock, release_if_unlocked, SF_HOLD_C11_MUTEX)

HOOK_LOCK(ftrylockfile, hold_if_taken, SF_HOLD_STREAM)

SF_HOOK(void, flockfile, void *stream)
{
    SF_LIBC(flockfile)(stream);
    sf_hold_begin(SF_HOLD_STREAM);
}

SF_HOOK(void, funlockfile, void *stream)
{
    SF_LIBC(funlockfile)(stream);
    sf_hold_end(sf_hooked_task(), SF_HOLD_STREAM);
}

SF_HOOK(int, pthread_once, void *once, void (*fn)(void))
{
    SF_HOLD_IN_THIS_SCOPE(SF_HOLD_ONCE);
    return SF_LIBC(pthread_once)(once, fn);
}

SF_HOOK(void, call_once, void *once, void (*fn)(void))
{
    SF_HOLD_IN_THIS_SCOPE(SF_HOLD_ONCE);
    SF_LIBC(call_once)(once, fn);
}

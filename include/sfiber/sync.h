/* Mutexes, condition variables and semaphores that park the task, not its worker. */
#ifndef SFIBER_SYNC_H
#define SFIBER_SYNC_H

#include <sfiber/base.h>
#include <sfiber/clock.h>

SFIBER_BEGIN_DECLS

typedef struct sfiber_mutex sfiber_mutex;
typedef struct sfiber_cond sfiber_cond;
typedef struct sfiber_sem sfiber_sem;

/**
 * sfiber_mutex_create - make an unlocked mutex
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -EINVAL  `out` is NULL.
 *   -ENOMEM  There is no memory.
 */
SFIBER_API int sfiber_mutex_create(sfiber_mutex **out);

/* For sfiber_mutex_create_with(). */
#define SFIBER_MUTEX_BARGING 0x1U

/**
 * sfiber_mutex_create_with - make an unlocked mutex, with options
 *
 * With `SFIBER_MUTEX_BARGING` in `flags`, a task that is running may take the mutex ahead of those
 * that wait for it, as with a pthread mutex or Go's. That is usually faster where tasks on
 * several workers want it all the time. Once a waiter has waited for a millisecond, it is overtaken
 * no more than once.
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -EINVAL  `out` is NULL, or `flags` has an unknown bit.
 *   -ENOMEM  There is no memory.
 */
SFIBER_API int sfiber_mutex_create_with(sfiber_mutex **out, unsigned flags);

/**
 * sfiber_mutex_lock - take a mutex
 *
 * Waiters get it in the order in which they came. It may be held across waits. If its holder ends
 * without unlocking it, it stays locked.
 *
 * It fails in a cancelled task, even with `SFIBER_NEVER` and a free mutex. Check the result, or use
 * sfiber_mutex_lock_shielded().
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -ETIMEDOUT       The deadline passed.
 *   -ECANCELED       The caller is cancelled.
 *   -EDEADLK         The caller holds it already.
 *   -EINVAL          `mutex` is NULL.
 *   -SFIBER_ENOTASK  The caller is not a task.
 */
SFIBER_API int sfiber_mutex_lock(sfiber_mutex *mutex, sfiber_time deadline);

/**
 * sfiber_mutex_lock_shielded - take a mutex, even if the caller is cancelled
 *
 * The same as sfiber_mutex_lock() with `SFIBER_NEVER`, behind a shield, so in a correct program it
 * cannot fail. Use it for short sections and for clean-up. The shield covers this call alone: a
 * cancelled caller's next wait fails as usual.
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -EDEADLK         The caller holds it already.
 *   -EINVAL          `mutex` is NULL.
 *   -SFIBER_ENOTASK  The caller is not a task.
 */
SFIBER_API int sfiber_mutex_lock_shielded(sfiber_mutex *mutex);

/**
 * sfiber_mutex_unlock - release a mutex
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -EPERM   The caller does not hold it.
 *   -EINVAL  `mutex` is NULL.
 */
SFIBER_API int sfiber_mutex_unlock(sfiber_mutex *mutex);

/**
 * sfiber_mutex_destroy - free a mutex
 *
 * If a task waits for it, the program stops with a message. NULL is ignored.
 */
SFIBER_API void sfiber_mutex_destroy(sfiber_mutex *mutex);

/**
 * sfiber_cond_create - make a condition variable
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -EINVAL  `out` is NULL.
 *   -ENOMEM  There is no memory.
 */
SFIBER_API int sfiber_cond_create(sfiber_cond **out);

/**
 * sfiber_cond_wait - release a mutex, wait for a signal and take the mutex again
 *
 * The caller holds `mutex` on return, after a timeout or a cancel too. A wait that fails has used
 * up no signal.
 *
 * Returns: 0 if it was signalled, or a negative errno value.
 *
 * Errors:
 *   -ETIMEDOUT       The deadline passed.
 *   -ECANCELED       The caller is cancelled.
 *   -EPERM           The caller does not hold `mutex`.
 *   -EINVAL          `cond` or `mutex` is NULL.
 *   -SFIBER_ENOTASK  The caller is not a task.
 */
SFIBER_API int sfiber_cond_wait(sfiber_cond *cond, sfiber_mutex *mutex, sfiber_time deadline);

/**
 * sfiber_cond_signal - wake the longest waiter of a condition variable
 *
 * Any thread may call this. NULL is ignored.
 */
SFIBER_API void sfiber_cond_signal(sfiber_cond *cond);

/**
 * sfiber_cond_broadcast - wake every waiter of a condition variable
 *
 * Any thread may call this. NULL is ignored.
 */
SFIBER_API void sfiber_cond_broadcast(sfiber_cond *cond);

/**
 * sfiber_cond_destroy - free a condition variable
 *
 * If a task waits on it, the program stops with a message. None does after sfiber_cond_broadcast(),
 * even if it has not run yet. NULL is ignored.
 */
SFIBER_API void sfiber_cond_destroy(sfiber_cond *cond);

/**
 * sfiber_sem_create - make a semaphore with `count` permits
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -EINVAL  `out` is NULL.
 *   -ENOMEM  There is no memory.
 */
SFIBER_API int sfiber_sem_create(sfiber_sem **out, unsigned count);

/**
 * sfiber_sem_acquire - take one permit
 *
 * Waiters are served in the order in which they came.
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -ETIMEDOUT       The deadline passed.
 *   -ECANCELED       The caller is cancelled.
 *   -EINVAL          `sem` is NULL.
 *   -SFIBER_ENOTASK  The caller is not a task.
 */
SFIBER_API int sfiber_sem_acquire(sfiber_sem *sem, sfiber_time deadline);

/**
 * sfiber_sem_release - add one permit
 *
 * Any thread may call this, but not from a signal handler.
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -EOVERFLOW  There are `UINT_MAX` permits already.
 *   -EINVAL     `sem` is NULL.
 */
SFIBER_API int sfiber_sem_release(sfiber_sem *sem);

/**
 * sfiber_sem_destroy - free a semaphore
 *
 * If a task waits for it, the program stops with a message. NULL is ignored.
 */
SFIBER_API void sfiber_sem_destroy(sfiber_sem *sem);

SFIBER_END_DECLS

#endif

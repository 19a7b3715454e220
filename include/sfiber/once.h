/* Initialisation that happens once, and may wait. */
#ifndef SFIBER_ONCE_H
#define SFIBER_ONCE_H

#include <sfiber/base.h>
#include <sfiber/clock.h>

SFIBER_BEGIN_DECLS

/**
 * sfiber_once - whether an initialisation has been done
 *
 * It starts as `SFIBER_ONCE_INIT`, which is all zeroes, and needs no clean-up. It must stay in
 * place until every sfiber_call_once() on it has returned.
 */
typedef struct sfiber_once {
    uint64_t private_[8];
} sfiber_once;

/* clang-format off */
#define SFIBER_ONCE_INIT {{0}}
/* clang-format on */

/* Returns 0 if it succeeded, or else a negative errno value. */
typedef int sfiber_once_fn(void *arg);

/**
 * sfiber_call_once - run a function, unless it has succeeded before
 *
 * The first caller runs `fn(arg)`. That may wait, as the function of pthread_once(3) must not: the
 * other callers park meanwhile, each until its own `deadline`, and then see all that it wrote. An
 * ordinary thread may call this, and blocks.
 *
 * If `fn` fails, as it may when its task is cancelled, only its own caller gets the error. The
 * longest waiter, or else the next caller, then runs its own `fn`. The same happens if `fn` throws,
 * if its fiber is unwound or destroyed, and if its thread exits or is cancelled, so `once` must
 * still exist then. `fn` must not be left by longjmp(3).
 *
 * Once `fn` has succeeded, a call costs one load and never fails, even in a cancelled task.
 *
 * Returns: 0, or what `fn` returned to this caller, or a negative errno value.
 *
 * Errors:
 *   -ETIMEDOUT  The deadline passed while another caller ran its function.
 *   -ECANCELED  The caller is cancelled.
 *   -EDEADLK    The call was made from inside `fn`.
 *   -EINVAL     `once` or `fn` is NULL.
 */
SFIBER_API int sfiber_call_once(sfiber_once *once, sfiber_once_fn *fn, void *arg,
                                sfiber_time deadline);

SFIBER_END_DECLS

#endif

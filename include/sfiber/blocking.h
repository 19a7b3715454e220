/* Calls that block, run on a bounded pool of threads. */
#ifndef SFIBER_BLOCKING_H
#define SFIBER_BLOCKING_H

#include <sfiber/base.h>
#include <sfiber/clock.h>
#include <sfiber/fiber.h>

SFIBER_BEGIN_DECLS

typedef void sfiber_abandon_fn(void *arg, void *result);

/**
 * sfiber_call_blocking - run a function that blocks, on another thread
 *
 * Runs `fn(arg)` on the runtime's pool while other tasks go on, and stores what it returns in
 * `*result` unless `result` is NULL. The pool starts threads for these calls as needed, up to
 * `blocking_threads` of sfiber_run_attr, or 512 if that is 0; further calls queue in order. All but
 * one of the threads end after two idle seconds. File I/O and name lookups have threads of their
 * own, and never wait behind these calls.
 *
 * `fn` is not a task, and must return. Its thread has the CPUs and the priority that sfiber_run()
 * was called with. It has the caller's signal mask, and also blocks SIGPIPE and SIGXFSZ unless they
 * have a handler, so a write that fails returns its error and does not kill the process. No
 * signal's action is changed.
 *
 * A child of fork(2) gets the caller's mask. posix_spawn(3), system(3) and popen(3) pass the two
 * blocked signals on, so the new program sees EPIPE where it would have died, and one that ignores
 * errors may never end. To avoid that, give SIGPIPE a handler that does nothing, use
 * `POSIX_SPAWN_SETSIGMASK`, or unblock the signals at the start of `fn`, which lasts until it
 * returns.
 *
 * If `abandon` is NULL, the deadline and cancellation apply only until `fn` starts. From then on it
 * is waited for, so `arg` may point into the caller's stack. A call that fails has not run `fn`.
 *
 * Otherwise the call returns on time, and `arg` must outlive it. Whenever the call fails, for any
 * reason, `abandon(arg, result)` runs exactly once to free both: on the pool after `fn` has
 * returned, or at once with a NULL result if `fn` never started. sfiber_run() waits for abandoned
 * calls before it returns.
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -ETIMEDOUT       The deadline passed.
 *   -ECANCELED       The task is cancelled.
 *   -EINVAL          `fn` is NULL.
 *   -EAGAIN          The pool has no thread, and none could be started.
 *   -ENOMEM          There is no memory.
 *   -SFIBER_ENOTASK  The caller is not a task.
 */
SFIBER_API int sfiber_call_blocking(sfiber_fn *fn, void *arg, void **result,
                                    sfiber_abandon_fn *abandon, sfiber_time deadline);

SFIBER_END_DECLS

#endif

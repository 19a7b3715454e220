/* Waiting for signals and for child processes. */
#ifndef SFIBER_PROCESS_H
#define SFIBER_PROCESS_H

#include <signal.h>
#include <sys/types.h>

#include <sfiber/base.h>
#include <sfiber/clock.h>

SFIBER_BEGIN_DECLS

/* Strict ISO C has neither sigset_t nor siginfo_t. */
#ifdef SI_USER
/**
 * sfiber_wait_signal - wait for a signal
 *
 * Waits for one of the signals in `set`, and describes it in `*info` unless `info` is NULL. Each
 * signal goes to one waiting task.
 *
 * From the first call until the runtime ends, the library catches these signals on every thread and
 * keeps them for the next call; then the earlier handlers come back. They need not be blocked. To
 * lose none before the first wait, block them before sfiber_run(), or call this once with
 * `SFIBER_NOW`. Repeats of an ordinary signal merge while it is kept; up to 256 real-time signals
 * queue.
 *
 * A shutdown that is stuck can still be ended. If SIGTERM or SIGINT comes after the first task has
 * returned, and no task takes it within two seconds, it gets its earlier action, even if it is
 * blocked. By default that ends the process. One that was kept from before has no such effect, and
 * nor has any while another runtime that has waited for signals runs on.
 *
 * Returns: The signal's number, or a negative errno value.
 *
 * Errors:
 *   -ETIMEDOUT       The deadline passed.
 *   -ECANCELED       The task is cancelled.
 *   -EINVAL          `set` is NULL or empty, or holds SIGKILL, SIGSTOP, SIGSEGV, SIGBUS, SIGILL or
 *                    SIGFPE.
 *   -EMFILE          The first call needs two descriptors, and there are none.
 *   -ENOMEM          There is no memory.
 *   -SFIBER_ENOTASK  The caller is not a task.
 */
SFIBER_API int sfiber_wait_signal(const sigset_t *set, siginfo_t *info, sfiber_time deadline);
#endif

/**
 * sfiber_wait_child - wait for a child process to end
 *
 * Reaps the child `pid`, and stores its status as waitpid(2) does unless `status` is NULL. SIGCHLD
 * is left alone. After a timeout or a cancellation the child can still be waited for.
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -ETIMEDOUT       The deadline passed.
 *   -ECANCELED       The task is cancelled.
 *   -ECHILD          `pid` is not a child of this process, or is reaped already.
 *   -EINVAL          `pid` is not positive.
 *   -SFIBER_ENOTASK  The caller is not a task.
 */
SFIBER_API int sfiber_wait_child(pid_t pid, int *status, sfiber_time deadline);

SFIBER_END_DECLS

#endif

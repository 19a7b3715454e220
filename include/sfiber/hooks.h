/* sfiber-hooks: libc's blocking calls park their task. Linking the library is all that it takes. */
#ifndef SFIBER_HOOKS_H
#define SFIBER_HOOKS_H

#include <sfiber/base.h>

SFIBER_BEGIN_DECLS

/**
 * sfiber_hooks_disable - make the calling task's calls of libc really block
 *
 * In a program linked with `pkg-config --libs sfiber-hooks` before either library, a task that
 * calls read(2), write(2), connect(2), accept(2), poll(2), nanosleep(2), getaddrinfo(3) or one of
 * their kin parks, and its worker runs other tasks. A cancelled task's call fails with ECANCELED
 * where it would have waited, or with EINTR if it comes from libzmq, libuv or libev. A task that
 * holds a pthread lock, or is in pthread_once(3), the initialiser of a C++ static or a signal
 * handler, does not park.
 *
 * From this call until the matching sfiber_hooks_enable(), the calling task does not park in libc
 * either. Put the pair round code that must have its thread to itself: code that keeps thread-local
 * state across a blocking call, or holds a lock of its own making. Pairs nest. Calls of sfiber
 * itself still wait as usual.
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -SFIBER_ENOTASK  The caller is not a task.
 */
SFIBER_API int sfiber_hooks_disable(void);

/**
 * sfiber_hooks_enable - undo one sfiber_hooks_disable()
 *
 * It is in the library `sfiber-hooks`.
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -EINVAL          Nothing keeps the calling task from parking.
 *   -SFIBER_ENOTASK  The caller is not a task.
 */
SFIBER_API int sfiber_hooks_enable(void);

SFIBER_END_DECLS

#endif

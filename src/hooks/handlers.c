/*
 * Signal handlers may write and sleep, but they interrupt anything, the scheduler included, and so
 * must never park. The kernel is given a wrapper for each, which the program does not see.
 */
#include "hooks/handlers.h"

#include <errno.h>
#include <signal.h>

#include "hooks/libc.h"

/* A wrapper stands for its handler for good, since sfiber-hardened may keep one to chain to. */
enum {
    WRAPPER_COUNT = 128
};

typedef void handler_fn(int number, siginfo_t *info, void *context);

static _Atomic sighandler_t wrapped_handlers[WRAPPER_COUNT];

SF_THREAD_LOCAL uintptr_t sf_handler_tops[SF_HANDLERS_TRACKED];

/* At a handler's return, or as an exception leaves it. */
static void end_handler(const uintptr_t *top)
{
    (void)top;
    sf_handler_end();
}

/* It calls nothing else first, so a hardened handler gets the x18 that was made for it. A handler
 * of one argument ignores the others. */
static SF_NOINLINE void run_handler(int number, siginfo_t *info, void *context, int index)
{
    handler_fn *handler = (handler_fn *)(void (*)(void))wrapped_handlers[index];
    uintptr_t top __attribute__((cleanup(end_handler))) = (uintptr_t)__builtin_frame_address(0);
    sf_handler_begin(top);
    handler(number, info, context);
}

/* clang-format off */
#define EIGHT(X, n) X(n##0) X(n##1) X(n##2) X(n##3) X(n##4) X(n##5) X(n##6) X(n##7)
#define SIXTY_FOUR(X, n)                                                                           \
    EIGHT(X, n##0) EIGHT(X, n##1) EIGHT(X, n##2) EIGHT(X, n##3)                                    \
    EIGHT(X, n##4) EIGHT(X, n##5) EIGHT(X, n##6) EIGHT(X, n##7)
#define EACH_OCTAL_INDEX(X) SIXTY_FOUR(X, 00) SIXTY_FOUR(X, 01)
/* clang-format on */

#define DEFINE_WRAPPER(index)                                                                      \
    static void wrapper_##index(int number, siginfo_t *info, void *context)                        \
    {                                                                                              \
        run_handler(number, info, context, index);                                                 \
    }
EACH_OCTAL_INDEX(DEFINE_WRAPPER)

static sighandler_t wrapper_at(int index)
{
#define NAME_WRAPPER(index) wrapper_##index,
    static handler_fn *const wrappers[WRAPPER_COUNT] = {EACH_OCTAL_INDEX(NAME_WRAPPER)};
    return (sighandler_t)(void (*)(void))wrappers[index];
}

/* Returns false, with errno set, if there is no wrapper left. */
static bool wrap_handler(sighandler_t *handler)
{
    if (*handler == SIG_DFL || *handler == SIG_IGN || *handler == SIG_HOLD || *handler == SIG_ERR)
        return true;
    for (int i = 0; i < WRAPPER_COUNT; i++) {
        sighandler_t present = NULL;
        if (atomic_compare_exchange_strong(&wrapped_handlers[i], &present, *handler) ||
            present == *handler) {
            *handler = wrapper_at(i);
            return true;
        }
    }
    errno = ENOMEM;
    return false;
}

static sighandler_t unwrap_handler(sighandler_t handler)
{
    for (int i = 0; i < WRAPPER_COUNT; i++) {
        if (handler == wrapper_at(i))
            return wrapped_handlers[i];
    }
    return handler;
}

SF_HOOK(int, sigaction, int number, const struct sigaction *action, struct sigaction *old)
{
    struct sigaction wrapped;
    if (action) {
        wrapped = *action;
        if (!wrap_handler(&wrapped.sa_handler))
            return -1;
    }
    int result = SF_LIBC(sigaction)(number, action ? &wrapped : NULL, old);
    if (result == 0 && old)
        old->sa_handler = unwrap_handler(old->sa_handler);
    return result;
}

#define HOOK_SIGNAL(name)                                                                          \
    SF_HOOK(sighandler_t, name, int number, sighandler_t handler)                                  \
    {                                                                                              \
        return wrap_handler(&handler) ? unwrap_handler(SF_LIBC(name)(number, handler)) : SIG_ERR;  \
    }
HOOK_SIGNAL(signal)
HOOK_SIGNAL(sysv_signal)
HOOK_SIGNAL(sigset)
SF_HOOK_ALIAS(bsd_signal, signal)
SF_HOOK_ALIAS(ssignal, signal)
SF_HOOK_ALIAS(__sysv_signal, sysv_signal)

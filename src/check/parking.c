#include "check/parking.h"

#include <sched.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>

#include "blocking/hook_support.h"

#define NOT_PARKED "; it is not parked because it "

static const char *const hold_phrases[SF_HOLD_KINDS] = {
    [SF_HOLD_MUTEX] = "holds a pthread mutex",
    [SF_HOLD_C11_MUTEX] = "holds a C11 mutex",
    [SF_HOLD_RWLOCK] = "holds a pthread reader-writer lock",
    [SF_HOLD_SPIN_LOCK] = "holds a pthread spin lock",
    [SF_HOLD_STREAM] = "holds a stream by flockfile",
    [SF_HOLD_ONCE] = "is in pthread_once or call_once",
    [SF_HOLD_STATIC] = "is in the initialiser of a C++ static",
    [SF_HOLD_SIGNAL_HANDLER] = "is in a signal handler",
    [SF_HOLD_FORK] = "is in a fork handler",
    [SF_HOLD_NAME_SERVICE] = "is in a name service, under a lock of libc's",
    [SF_HOLD_DISABLED] = "has called sfiber_hooks_disable",
    [SF_HOLD_HOOKED_CALL] = "is already inside a hooked call",
};

/* An eventfd and its kin have no type. */
static const char *explain_descriptor(uintptr_t fd)
{
    struct stat status;

    if (fstat((int)fd, &status) != 0 || !(status.st_mode & S_IFMT) || S_ISSOCK(status.st_mode) ||
        S_ISFIFO(status.st_mode))
        return NULL;
    return "uses a file, a terminal or a device";
}

static const char *explain_clock(clockid_t clock)
{
    bool is_followed = clock == CLOCK_MONOTONIC || clock == CLOCK_REALTIME ||
                       clock == CLOCK_BOOTTIME || clock == CLOCK_TAI;

    return is_followed ? NULL : "sleeps on a CPU clock or an alarm clock";
}

/* The reasons that lie in the call itself, or NULL. */
static const char *explain_call(const struct sf_system_call *call)
{
    static const char masked[] = "waits with a signal mask";
    static const char forked[] = "waits for the child of vfork";
    const uintptr_t *arguments = call->arguments;

    switch (call->number) {
    case SYS_read:
    case SYS_readv:
    case SYS_preadv2:
    case SYS_write:
    case SYS_writev:
    case SYS_pwritev2:
    case SYS_sendfile:
    case SYS_splice:
        return explain_descriptor(arguments[0]);
    case SYS_ppoll:
        return arguments[3] ? masked : NULL;
    case SYS_epoll_pwait:
        return arguments[4] ? masked : NULL;
    case SYS_pselect6:
        return arguments[5] ? masked : NULL;
    case SYS_clock_nanosleep:
        return explain_clock((clockid_t)arguments[0]);
    case SYS_clone:
        return arguments[0] & CLONE_VFORK ? forked : NULL;
#ifdef SYS_vfork
    case SYS_vfork:
        return forked;
#endif
    default:
        return NULL;
    }
}

void sf_add_reasons_not_to_park(struct sf_text *text, const struct sf_sample *sample)
{
    const char *lead = NOT_PARKED;

    if (!sf_hooks_keep_counts ||
        (sample->kind != SF_SAMPLE_BLOCKED && sample->kind != SF_SAMPLE_GUESSED))
        return;
    if (!sample->hooks.holds) {
        const char *reason = sample->hooks.nested
                                 ? "shares Python's thread state with a parked task"
                                 : explain_call(&sample->system_call);

        if (reason)
            sf_text_add(text, "%s%s", lead, reason);
        return;
    }
    for (int kind = 0; kind < SF_HOLD_KINDS; kind++) {
        /* A count is negative after an unlock of what the task did not lock. */
        uint8_t count = sample->hold_counts.of[kind];

        if (count && count <= sample->hooks.holds) {
            sf_text_add(text, "%s%s", lead, hold_phrases[kind]);
            lead = " and ";
        }
    }
}

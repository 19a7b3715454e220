/* The sleeps. */
#include <errno.h>
#include <unistd.h>

#include "hooks/call.h"
#include "hooks/libc.h"
#include "sched/clock.h"
#include "sfiber/task.h"

static bool prepare_sleep(struct sf_hooked_call *call, const struct timespec *span)
{
    return span && sf_is_valid_span(span) && sf_hooked_prepare(call);
}

/* Returns as nanosleep() does. However short it is, other tasks get a turn. */
static int sleep_for(struct sf_hooked_call *call, const struct timespec *span,
                     struct timespec *left)
{
    call->deadline = sf_deadline_after(span);
    sfiber_time limit = sf_hooked_enter(call);
    /* The function, since the macro would switch in line, and this is not hardened code. */
    int result = (sfiber_yield)();
    if (!result && limit != SFIBER_NOW)
        result = sfiber_sleep_until(limit);
    if (!result && limit != call->deadline)
        result = -ECANCELED;
    if (sf_hooked_leave(call, result, 0) == 0)
        return 0;
    if (left)
        *left = sf_time_left(call->deadline);
    return -1;
}

/* Clocks other than the runtime's can jump, so they are read again every second. */
static int sleep_until_clock_shows(struct sf_hooked_call *call, clockid_t clock,
                                   const struct timespec *end)
{
    for (;;) {
        struct timespec now;
        clock_gettime(clock, &now);
        time_t seconds = end->tv_sec - now.tv_sec;
        int64_t left = seconds > 1 ? SF_SECOND : seconds * SF_SECOND + end->tv_nsec - now.tv_nsec;
        if (left <= 0)
            return 0;
        struct timespec span = sf_timespec(left);
        if (sleep_for(call, &span, NULL) < 0)
            return -1;
    }
}

SF_HOOK(int, nanosleep, const struct timespec *span, struct timespec *left)
{
    struct sf_hooked_call call;
    return prepare_sleep(&call, span) ? sleep_for(&call, span, left)
                                      : SF_LIBC(nanosleep)(span, left);
}
SF_HOOK_ALIAS(__nanosleep, nanosleep)

SF_HOOK(int, clock_nanosleep, clockid_t clock, int flags, const struct timespec *time,
        struct timespec *left)
{
    struct sf_hooked_call call;
    bool keeps_pace = clock == CLOCK_MONOTONIC || clock == CLOCK_REALTIME ||
                      clock == CLOCK_BOOTTIME || clock == CLOCK_TAI;
    if (!keeps_pace || !prepare_sleep(&call, time))
        return SF_LIBC(clock_nanosleep)(clock, flags, time, left);
    int result = flags & TIMER_ABSTIME ? sleep_until_clock_shows(&call, clock, time)
                                       : sleep_for(&call, time, left);
    int error = result ? errno : 0;
    errno = call.saved_errno;
    return error;
}

/* -1 would mean a signal, after which callers try again. */
SF_HOOK(int, thrd_sleep, const struct timespec *span, struct timespec *left)
{
    struct sf_hooked_call call;
    if (!prepare_sleep(&call, span))
        return SF_LIBC(thrd_sleep)(span, left);
    return sleep_for(&call, span, left) ? -2 : 0;
}

SF_HOOK(int, usleep, useconds_t microseconds)
{
    struct sf_hooked_call call;
    struct timespec span = sf_timespec(microseconds * SF_MICROSECOND);
    return sf_hooked_prepare(&call) ? sleep_for(&call, &span, NULL) : SF_LIBC(usleep)(microseconds);
}

SF_HOOK(unsigned, sleep, unsigned seconds)
{
    struct sf_hooked_call call;
    struct timespec span = {.tv_sec = seconds};
    if (!sf_hooked_prepare(&call))
        return SF_LIBC(sleep)(seconds);
    return sleep_for(&call, &span, &span) ? (unsigned)span.tv_sec : 0;
}

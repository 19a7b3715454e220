/* Puts the monotonic clock in a test's hands. It replaces libc's, so include it once a program. */
#ifndef TESTS_SUPPORT_CLOCK_H
#define TESTS_SUPPORT_CLOCK_H

#include <stdatomic.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include <sfiber.h>

#define CLOCK_SECOND INT64_C(1000000000)

static _Atomic sfiber_time clock_stands_at;                 /* 0 while it runs */
static _Atomic sfiber_time clock_runs_until = SFIBER_NEVER; /* and then waits there */

static inline void stop_the_clock(void)
{
    clock_stands_at = sfiber_now();
}

__attribute__((visibility("default"), used)) int clock_gettime(clockid_t clock,
                                                               struct timespec *time)
{
    int result = (int)syscall(SYS_clock_gettime, clock, time);

    if (clock != CLOCK_MONOTONIC)
        return result;

    sfiber_time now = time->tv_sec * CLOCK_SECOND + time->tv_nsec;
    sfiber_time standing = clock_stands_at, limit = clock_runs_until;

    if (standing)
        now = standing;
    else if (now > limit)
        now = limit;
    *time = (struct timespec){now / CLOCK_SECOND, now % CLOCK_SECOND};
    return result;
}

#endif

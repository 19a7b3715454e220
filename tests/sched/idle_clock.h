/*
 * A clock that no stall can move: it counts only the time that a worker asks to sleep, and does.
 * For runtimes of one worker. It replaces calls of libc, so include it once in a program.
 */
#ifndef TESTS_SCHED_IDLE_CLOCK_H
#define TESTS_SCHED_IDLE_CLOCK_H

#include <poll.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/epoll.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include <sfiber.h>

#define IDLE_CLOCK_SECOND INT64_C(1000000000)

static _Atomic sfiber_time idle_time; /* 0 while the real clock is in use */

static inline void use_the_idle_clock(void)
{
    idle_time = sfiber_now();
}

int clock_gettime(clockid_t clock, struct timespec *time)
{
    sfiber_time now = idle_time;

    if (clock != CLOCK_MONOTONIC || !now)
        return (int)syscall(SYS_clock_gettime, clock, time);
    *time = (struct timespec){now / IDLE_CLOCK_SECOND, now % IDLE_CLOCK_SECOND};
    return 0;
}

int epoll_wait(int poller, struct epoll_event *events, int capacity, int ms)
{
    int ready = epoll_pwait(poller, events, capacity, ms, NULL);

    if (ready == 0 && idle_time)
        idle_time += ms * (IDLE_CLOCK_SECOND / 1000);
    return ready;
}

/* Under another name, since _FORTIFY_SOURCE defines ppoll() in line. */
int idle_ppoll(struct pollfd *fds, nfds_t count, const struct timespec *length,
               const sigset_t *mask) __asm__("ppoll");

int idle_ppoll(struct pollfd *fds, nfds_t count, const struct timespec *length,
               const sigset_t *mask)
{
    struct timespec left = length ? *length : (struct timespec){0}; /* the kernel writes to it */
    int ready = (int)syscall(SYS_ppoll, fds, count, length ? &left : NULL, mask, (size_t)NSIG / 8);

    if (ready == 0 && length && idle_time)
        idle_time += length->tv_sec * IDLE_CLOCK_SECOND + length->tv_nsec;
    return ready;
}

#endif

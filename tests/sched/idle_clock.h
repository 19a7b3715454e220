/*
 * Moves a stopped clock on by the time that a worker asks to sleep, and does, so that no stall can.
 * For runtimes of one worker. It replaces calls of libc, so include it once in a program.
 */
#ifndef TESTS_SCHED_IDLE_CLOCK_H
#define TESTS_SCHED_IDLE_CLOCK_H

#include <poll.h>
#include <signal.h>
#include <sys/epoll.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "support/clock.h"

int epoll_wait(int poller, struct epoll_event *events, int capacity, int ms)
{
    int ready = epoll_pwait(poller, events, capacity, ms, NULL);

    if (ready == 0 && clock_stands_at)
        clock_stands_at += ms * (CLOCK_SECOND / 1000);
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

    if (ready == 0 && length && clock_stands_at)
        clock_stands_at += length->tv_sec * CLOCK_SECOND + length->tv_nsec;
    return ready;
}

#endif

/*
 * One hooked call that may park:
 *
 *     if (!sf_hooked_prepare(&call))
 *         return libc's own;
 *     limit = sf_hooked_enter(&call);
 *     result = a call of sfiber with the deadline `limit`;
 *     return sf_hooked_leave(&call, result, what a timeout gives);
 *
 * In between the task is under a hold, so sfiber's own use of libc passes through.
 */
#ifndef SF_HOOKS_CALL_H
#define SF_HOOKS_CALL_H

#include <sys/types.h>
#include <time.h>

#include "hooks/frame_lists.h"
#include "hooks/task.h"
#include "sfiber/clock.h"
#include "sfiber/task.h"

struct sf_hooked_call {
    sfiber_time deadline; /* the caller's own timeout; SFIBER_NEVER at first */
    int saved_errno;      /* other tasks will overwrite it */
    bool cancelled;       /* already when it entered, so it may do what needs no wait */
    bool wants_eintr;     /* in place of ECANCELED; known only once it is cancelled */
    bool is_loop;
    struct sf_asio_frames asio_frames;
    const void *python_state;
    ino_t inode; /* of a pipe */
};

/* How a descriptor blocks. Nothing is remembered, so fcntl() and setsockopt() need no hooks. */
enum sf_blocker {
    SF_LEFT_TO_LIBC, /* the caller may not park, or it is non-blocking, a file or a device */
    SF_BLOCKING_SOCKET,
    SF_BLOCKING_PIPE, /* or an eventfd, a timerfd and the like */
};

/* Returns whether the caller may park. All three leave errno alone and need no undoing. */
bool sf_hooked_prepare(struct sf_hooked_call *call);

/* The same for the wait of an event loop, which can afford a wider search for Asio's lists. */
bool sf_hooked_prepare_loop(struct sf_hooked_call *call);

/* The same for a call that waits for POLLIN or POLLOUT. A socket's timeout sets the deadline. */
enum sf_blocker sf_hooked_prepare_io(struct sf_hooked_call *call, int fd, short event);

sfiber_time sf_hooked_enter(struct sf_hooked_call *call);

/* Turns a count or a negative errno value into libc's result and errno. */
ssize_t sf_hooked_leave(struct sf_hooked_call *call, ssize_t result, int at_timeout);

/*
 * For a call of several steps, which must not go on with the next owner of its number. `*owner`
 * starts as 0. Returns 0 or a negative errno value: -EBADF if `fd` was closed since the first
 * check.
 */
static inline int sf_check_owner(int fd, uint64_t *owner)
{
    int err = sfiber_hook_pin_(fd, owner);
    return err ? err : sfiber_hook_unpin_(fd, *owner);
}

/* Lets other tasks run if the caller has had its share of the worker. Returns 0 or -ECANCELED. */
static inline int sf_hooked_checkpoint(void)
{
    return sfiber_sleep_until(SFIBER_NOW);
}

/* Whether libc would take it as a length of time. */
static inline bool sf_is_valid_span(const struct timespec *span)
{
    return span->tv_sec >= 0 && span->tv_nsec >= 0 && span->tv_nsec < 1000000000;
}

/* False for a timeout that libc answers at once. NULL is for ever. */
static inline bool sf_asks_to_wait(const struct timespec *span)
{
    return !span || (sf_is_valid_span(span) && (span->tv_sec || span->tv_nsec));
}

/* SFIBER_NEVER for NULL. */
sfiber_time sf_deadline_after(const struct timespec *span);
struct timespec sf_time_left(sfiber_time deadline);

#endif

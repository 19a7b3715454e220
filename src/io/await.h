/*
 * The ways in which a call waits for its one descriptor. Each returns 0 for "try again", or
 * -ETIMEDOUT, -ECANCELED, -EBADF or what kept the descriptor from being watched.
 *
 * The kernel has the last word, since an event that came in time may be waiting in the poller, or
 * the thread may have stalled after its last look. So a wait that reaches `*deadline` changes it to
 * SFIBER_NOW and says "try again", and only a wait with that deadline times out.
 */
#ifndef SF_IO_AWAIT_H
#define SF_IO_AWAIT_H

#include <poll.h>

#include "io/descriptor.h"
#include "io/warm.h"
#include "io/watch.h"
#include "sched/clock.h"

/* How long a socket is believed drained before the kernel is asked. Without this bound, a number
 * that was reused after close(2) could leave its new owner waiting for ever. */
#define SF_TRUST_DRAINED_FOR (250 * SF_MILLISECOND)

struct sf_backoff {
    sfiber_time pause; /* the last one; 0 at first */
};

/* Starts a call. The handle comes first, because other tasks may run in the checkpoint. */
int sf_handle_begin(struct sf_handle *handle, int fd);

/* Waits for the next edge. Call it straight after EAGAIN, with no task switch in between. */
int sf_await_change(const struct sf_handle *handle, short events, sfiber_time *deadline);

/* The same for input, or -ESHUTDOWN. After shutdown(2) some sockets go on saying EAGAIN where a
 * blocking call would return. Input may have come first, so the caller tries once more. With
 * `backoff`, it also looks at intervals for input that SO_RCVLOWAT keeps from the poller. */
int sf_await_input(const struct sf_handle *handle, struct sf_backoff *backoff,
                   sfiber_time *deadline);

/* The same for room to write. */
int sf_await_room(const struct sf_handle *handle, sfiber_time *deadline);

/* sf_wait_park() by that rule, for a caller that has tested the deadline: -ETIMEDOUT means "try
 * again" here. With `backoff` it lasts one pause at most: 1 ms at first, doubling up to 100 ms. */
int sf_await_park(struct sf_wait *wait, struct sf_backoff *backoff, sfiber_time *deadline);

/* Makes such a pause, where no event will come. */
int sf_await_retry(const struct sf_handle *handle, struct sf_backoff *backoff,
                   sfiber_time *deadline);

/* Ends a wait of the next function that no event ended. */
SF_COLD int sf_await_stop_trusting(struct sf_handle handle, struct sf_wait *wait, int outcome);

/* Waits for input if this task's last read drained the socket, to save a read that could only find
 * EAGAIN. `buffer` is where the input will go. It never returns -ETIMEDOUT. */
SF_INLINE int sf_await_if_drained(const struct sf_handle *handle, const void *buffer,
                                  sfiber_time deadline)
{
    sfiber_task *self = sf_peek(sf_this_worker->current);
    sf_descriptor_lock(handle->descriptor);
    struct sf_interest *interest = sf_interest_find(handle->descriptor);
    bool drained = interest && interest->drained_by == self && !interest->reader &&
                   !sf_handle_is_stale(handle);
    if (sf_likely(drained))
        interest->reader = sf_wait_open(&self->wait, SF_WAIT_READ, handle->fd);
    sf_descriptor_unlock(handle->descriptor);
    if (sf_unlikely(!drained))
        return 0;
    sf_warm_later(self, handle->descriptor, buffer);
    int outcome = sf_wait_park_at_most(&self->wait, deadline, SF_TRUST_DRAINED_FOR);
    sf_warm_next(self);
    return sf_likely(outcome == 0) ? 0 : sf_await_stop_trusting(*handle, &self->wait, outcome);
}

#endif

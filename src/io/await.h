/* The ways in which a call waits for its one descriptor. Each returns 0 for "try again", or
 * -ETIMEDOUT, -ECANCELED, -EBADF or what kept the descriptor from being watched. */
#ifndef SF_IO_AWAIT_H
#define SF_IO_AWAIT_H

#include <poll.h>

#include "io/descriptor.h"
#include "io/watch.h"
#include "sfiber/clock.h"

struct sf_backoff {
    sfiber_time pause; /* the last one; 0 at first */
};

/* Starts a call. The handle comes first, because other tasks may run in the checkpoint. */
int sf_handle_begin(struct sf_handle *handle, int fd);

/* Waits for the next edge. Call it straight after EAGAIN, with no task switch in between. */
int sf_await_change(const struct sf_handle *handle, short events, sfiber_time deadline);

/* Waits for input if this task's last read drained the socket, to save a read that could only find
 * EAGAIN. At the deadline it returns 0, so that the kernel has the last word. */
int sf_await_if_drained(const struct sf_handle *handle, sfiber_time deadline);

/* The length of the next pause: 1 ms at first, doubling up to 100 ms. */
sfiber_time sf_backoff_next(struct sf_backoff *backoff);

/* Makes such a pause, where no event will come. */
int sf_await_retry(const struct sf_handle *handle, struct sf_backoff *backoff,
                   sfiber_time deadline);

#endif

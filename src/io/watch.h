/*
 * A descriptor as one reason of a wait.
 *
 * A watch fires on changes, not on a state. So ask sf_watch_check() (or get EAGAIN), arm and
 * park with no task switch in between; then disarm and ask again, since the descriptor may not
 * be ready after all.
 */
#ifndef SF_IO_WATCH_H
#define SF_IO_WATCH_H

#include <stdbool.h>
#include <stdint.h>

#include "base/list.h"

struct sf_descriptor;
struct sf_handle;
struct sf_wait;

struct sf_watch {
    struct sf_list node;              /* in the list of this worker's interest */
    struct sf_descriptor *descriptor; /* whose lock guards that list */
    struct sf_wait *wait;             /* what to wake */
    int index;                        /* the outcome that it wakes the wait with */
    uint32_t events;                  /* the poll(2) bits that wake it */
    bool verified;                    /* the kernel confirmed that the poller has the descriptor */
    bool sole;                        /* the wait has no other source */
    bool closed;                      /* the descriptor was closed under it */
};

/* The events of `fd` that are ready now, as poll(2) gives them, or a negative errno value:
 * -EBADF if it is not open. */
int sf_watch_check(int fd, short events);

/* Makes `events` on `fd`, an error, a hang-up or its closing wake `wait` as its reason `index`.
 * Returns 0, or a negative errno value with nothing armed. */
int sf_watch_arm(struct sf_watch *watch, struct sf_wait *wait, int index, int fd, short events);

/* The same two for the owner that `handle` names: -EBADF once the number has been closed. */
int sf_handle_check(const struct sf_handle *handle, short events);
int sf_handle_arm(const struct sf_handle *handle, struct sf_watch *watch, struct sf_wait *wait,
                  int index, short events);

/* Fills a watch in, for a caller that links it to an interest itself. */
void sf_watch_init(struct sf_watch *watch, const struct sf_handle *handle, struct sf_wait *wait,
                   int index, short events);

/* Withdraws an armed watch, fired or not; no thread touches the wait through it afterwards.
 * Returns 0, or -EBADF if the descriptor was closed meanwhile: its number must not be used. */
int sf_watch_disarm(struct sf_watch *watch);

#endif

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

struct sf_descriptor;
struct sf_interest;
struct sf_wait;

struct sf_watch {
    struct sf_watch *next, **link;    /* in the interest's list; link is NULL once taken out */
    struct sf_descriptor *descriptor; /* whose lock guards that list */
    struct sf_wait *wait;             /* what to wake */
    int index;                        /* which of the wait's reasons this is */
    uint32_t events;                  /* the poll(2) bits that wake it */
    bool verified;                    /* the kernel confirmed that the poller has the descriptor */
    bool closed;                      /* the descriptor was closed under it */
};

/* The events of `fd` that are ready now, as poll(2) gives them, or a negative errno value:
 * -EBADF if it is not open. */
int sf_watch_check(int fd, short events);

/* Makes `events` on `fd`, an error, a hang-up or its closing wake `wait` as its reason `index`.
 * Returns 0, or a negative errno value with nothing armed. */
int sf_watch_arm(struct sf_watch *watch, struct sf_wait *wait, int index, int fd, short events);

/* Withdraws an armed watch, fired or not; no thread touches the wait through it afterwards.
 * Returns 0, or -EBADF if the descriptor was closed meanwhile: its number must not be used. */
int sf_watch_disarm(struct sf_watch *watch);

#endif

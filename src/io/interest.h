/*
 * One worker's interest in one descriptor: its place in that worker's poller, and its watches.
 * Events reach the worker that waits, so no wait depends on another worker or runtime.
 *
 * Every function needs the descriptor's lock.
 */
#ifndef SF_IO_INTEREST_H
#define SF_IO_INTEREST_H

#include "base/list.h"
#include "io/descriptor.h"
#include "sfiber/task.h"

struct sf_interest {
    struct sf_interest *next; /* another worker's, in the same descriptor */
    struct sf_poller *poller;
    void *runtime;           /* whose end drops it */
    struct sf_list watches;  /* those of this worker's tasks */
    sfiber_task *drained_by; /* whose read left nothing behind, if no input has come since */
    bool in_poller;          /* as far as we know: close(2) takes it out silently */
    bool classified;         /* the next field was found out for this descriptor */
    bool short_read_drains;  /* a read that falls short has taken all there was */
};

/* The calling worker's interest, or NULL. */
struct sf_interest *sf_interest_find(struct sf_descriptor *descriptor);

/* Finds or makes the calling worker's interest. Returns 0 or a negative errno value. */
int sf_interest_get(struct sf_descriptor *descriptor, struct sf_interest **out);

/* Makes sure, by asking the kernel, that the poller has whatever `fd` is now. Returns 0, -EPERM
 * if it cannot be polled, or another errno value. */
int sf_interest_verify(struct sf_interest *interest, int fd);

/* Records whether the calling task's read of a socket got some bytes, but fewer than it could. */
void sf_interest_note_read(struct sf_descriptor *descriptor, bool fell_short);

/* Short reads prove nothing from now on or, with `reclassify`, until the next verification. */
void sf_interest_distrust(struct sf_descriptor *descriptor, bool reclassify);

/* Takes the descriptor out of every poller, and moves every watch to `evicted`, marked as closed.
 * The descriptor's lock guards that list until the second function has emptied it. */
void sf_interest_evict_all(struct sf_descriptor *descriptor, int fd, struct sf_list *evicted);
void sf_interest_fire_evicted(struct sf_list *evicted);

/* Makes every waiter look for itself, and trusts nothing until the next verification. */
void sf_interest_rouse_all(struct sf_descriptor *descriptor);

/* In the child of a fork: frees them, and touches neither pollers nor tasks. */
void sf_interest_free_all(struct sf_descriptor *descriptor);

#endif

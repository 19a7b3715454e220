/*
 * One worker's interest in one descriptor: its place in that worker's poller, and its watches.
 * Events reach the worker that waits, so no wait depends on another worker or runtime.
 *
 * An interest outlasts the wait that made it, so that the next wait need not add it again. While
 * nobody waits through it, it ends as soon as another worker takes an interest, or after a few
 * events that its own worker had no use for.
 *
 * Every function needs the descriptor's lock.
 */
#ifndef SF_IO_INTEREST_H
#define SF_IO_INTEREST_H

#include "io/table.h"
#include "sched/dispatch.h"

/* Lies on the waiting task's stack. */
struct sf_watch {
    struct sf_list node;              /* in an interest's list, or in the queue for a turn */
    struct sf_descriptor *descriptor; /* whose lock guards that list */
    struct sf_wait *wait;             /* what to wake */
    int index;                        /* the outcome that it wakes the wait with */
    uint32_t events;                  /* the poll(2) bits that wake it */
    bool verified;                    /* the kernel confirmed that the poller has the descriptor */
    bool closed;                      /* the descriptor was closed under it */
};

/* Returns whether this watch is what woke its wait. */
SF_INLINE bool sf_watch_fire(struct sf_watch *watch)
{
    bool won = sf_wait_claim(watch->wait);
    if (won)
        sf_wake(watch->wait, watch->index);
    return won;
}

/* The calling worker's interest, or NULL. */
SF_INLINE struct sf_interest *sf_interest_find(struct sf_descriptor *descriptor)
{
    const struct sf_poller *poller = &sf_this_worker->poller;
    struct sf_interest *interest = &descriptor->interest;
    if (sf_likely(interest->poller == poller))
        return interest;
    do
        interest = interest->next;
    while (interest && interest->poller != poller);
    return interest;
}

/* Finds or makes the calling worker's interest. Returns 0 or a negative errno value. */
int sf_interest_get(const struct sf_handle *handle, struct sf_interest **out);

/* Makes sure, by asking the kernel, that the poller has whatever the number is now, for a wait on
 * `events`. Returns 0, -EPERM if the poller is of no use for it, or another errno value. */
int sf_interest_verify(struct sf_interest *interest, const struct sf_handle *handle, short events);

/* The same for every worker that waits, which evicts those that a plain close(2) has stranded. */
void sf_interest_verify_all(const struct sf_handle *handle);

/* Asks the kernel whether input can come without an event. If so, it distrusts short reads. */
bool sf_interest_may_miss_input(struct sf_interest *interest, int fd);

/* Records whether the calling task's read of a socket got some bytes, but fewer than it could. */
SF_INLINE void sf_interest_note_read(struct sf_descriptor *descriptor, bool fell_short)
{
    struct sf_interest *interest = sf_interest_find(descriptor);
    if (sf_unlikely(!interest))
        return;
    bool drained = fell_short && interest->short_read_drains && !descriptor->urgent;
    interest->drained_by = drained ? sf_peek(sf_this_worker->current) : NULL;
    interest->unheard = 0;
}

/* Makes every reader that relied on a short read look for itself, and trusts nothing until the
 * next verification. */
void sf_interest_distrust(struct sf_descriptor *descriptor);

/* The same, and makes every other waiter look too. */
void sf_interest_rouse_all(struct sf_descriptor *descriptor);

/* Takes the descriptor out of every poller, and moves every watch to `evicted`. */
void sf_interest_evict_all(struct sf_descriptor *descriptor, int fd, struct sf_list *evicted);

/* Moves watches to `evicted`, marked as closed. The descriptor's lock guards that list until the
 * second function has emptied it. */
void sf_watches_evict(struct sf_list *watches, struct sf_list *evicted);
void sf_watches_fire_evicted(struct sf_list *evicted);

#endif

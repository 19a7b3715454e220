/*
 * A worker's timers: a hierarchical wheel, exact to the nanosecond. Arming and disarming take
 * constant time and no memory. Only the worker's thread touches it.
 *
 * Read a time as digits of six bits. A timer lies at the level of the highest digit in which its
 * deadline differs from `base`, in the slot of that digit's value. So the first slot of the lowest
 * level in use holds the next timer. When that one is due, `base` moves up to it, and the others
 * in its slot spread over the levels below. No timer moves more than once for each level.
 */
#ifndef SF_SCHED_TIMERS_H
#define SF_SCHED_TIMERS_H

#include <sfiber/clock.h>

#include "base/list.h"

enum {
    SF_TIMER_DIGIT_BITS = 6,
    SF_TIMER_SLOTS = 1 << SF_TIMER_DIGIT_BITS,
    SF_TIMER_LEVELS = 11,
};

struct sf_timer {
    struct sf_list link;                  /* in its slot; `next` is NULL unless it is armed */
    sfiber_time deadline;                 /* when it fires */
    void (*fire)(struct sf_timer *timer); /* runs disarmed, and may arm timers */
};

struct sf_timer_slot {
    struct sf_list timers; /* oldest first; valid only while the slot is in use */
    sfiber_time earliest;  /* no timer here is due sooner; disarming does not raise it */
};

/* All zero is an empty wheel. */
struct sf_timers {
    sfiber_time base;               /* not after the present, nor after any deadline */
    uint64_t used[SF_TIMER_LEVELS]; /* a bit for each slot that holds a timer */
    struct sf_timer_slot slots[SF_TIMER_LEVELS][SF_TIMER_SLOTS];
};

static inline bool sf_timer_armed(const struct sf_timer *timer)
{
    return timer->link.next != NULL;
}

void sf_timer_arm(struct sf_timers *timers, struct sf_timer *timer, sfiber_time deadline);

/* Does nothing if the timer is not armed. */
void sf_timer_disarm(struct sf_timers *timers, struct sf_timer *timer);

/* A time before which nothing is due, or SFIBER_NEVER. */
sfiber_time sf_timers_next(const struct sf_timers *timers);

/* Fires what is due at `now`, by deadline and then in the order of arming. */
void sf_timers_fire(struct sf_timers *timers, sfiber_time now);

#endif

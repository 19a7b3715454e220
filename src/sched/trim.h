/*
 * When a worker gives its spare stacks and tasks back to the system: once the rate at which tasks
 * end is small beside the number that have ended since the last trim. That is soon after a burst,
 * and seldom under steady load. A worker on which few tasks have ended keeps no timer.
 */
#ifndef SF_SCHED_TRIM_H
#define SF_SCHED_TRIM_H

#include "sched/timers.h"

struct sf_worker;

struct sf_trim {
    struct sf_timer timer;
    uint64_t ended_at_trim; /* counters.ended at the last trim */
    uint64_t ended_at_look; /* and when the timer was armed */
};

/* Part of each pass of the loop. */
void sf_trim_schedule(struct sf_worker *worker, sfiber_time now);

#endif

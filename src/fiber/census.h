/*
 * Finds every fiber, with no list that making one would have to keep: threads' own through
 * sf_threads, and the rest at the tops of the machine stacks that are handed out. All of this needs
 * the lock on regions. It keeps a fiber's memory in place, but other threads go on changing it.
 */
#ifndef SF_FIBER_CENSUS_H
#define SF_FIBER_CENSUS_H

#include "fiber/thread.h"
#include "stack/region.h"

/* How far a census has come. It starts as zeroes, and stays good while the lock is let go. */
struct sf_census {
    uint64_t thread_id; /* Of the last thread visited. */
    uintptr_t address;  /* Of the last stack visited. */
};

/* Returns whether to go on. */
typedef bool sf_census_fn(const sfiber *fiber, void *context);

/* Visits fibers, spare ones included, until `visit` says stop. Returns false when none is left. */
bool sf_census_resume(struct sf_census *census, sf_census_fn *visit, void *context);

/* The region of any kind that starts next after `address`, or null. */
const struct sf_region *sf_census_region_after(uintptr_t address);

/* Whether `fiber` points into a machine stack that is handed out. */
bool sf_census_has(const sfiber *fiber);

/* Null if that thread has ended. */
const struct sf_thread *sf_census_thread(uint64_t id);

/* Whether it is the running fiber of its thread. */
bool sf_census_is_running(const sfiber *fiber, uint64_t owner);

#endif

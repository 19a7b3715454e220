/* The process's runtimes, for debuggers and for the child of a fork. */
#ifndef SF_SCHED_REGISTRY_H
#define SF_SCHED_REGISTRY_H

#include <sfiber/runtime.h>

#include "base/list.h"

/* Of sfiber_runtime.link. */
SF_HIDDEN extern struct sf_list sf_runtimes;

/* These also open and close the pollers, so that no fork finds a descriptor that is not listed. */
int sf_registry_add(sfiber_runtime *runtime);
void sf_registry_remove(sfiber_runtime *runtime);

/* The sums of sf_counters over every runtime that there has been, and the workers there are now. */
struct sf_totals {
    uint64_t spawned;
    uint64_t ended;
    uint64_t switches;
    uint64_t workers;
};

struct sf_totals sf_registry_totals(void);

#endif

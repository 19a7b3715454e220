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

/* No runtime starts or ends meanwhile. */
void sf_registry_each(void (*visit)(sfiber_runtime *runtime, void *context), void *context);

#endif

#ifndef SF_SCHED_GROUP_H
#define SF_SCHED_GROUP_H

#include "sched/waiters.h"

struct sfiber_group {
    struct sf_source source; /* its lock guards `waiters`, and nests in family_lock */
    struct sf_list waiters;  /* for `members` to be empty */

    /* Constant. */
    sfiber_runtime *runtime; /* of which it holds a reference */
    sfiber_time deadline;    /* or SFIBER_NEVER */
    bool keep_going;         /* an error cancels nobody */

    /* Guarded by runtime->family_lock. */
    bool cancelled;
    int error;                  /* the first */
    struct sf_list members;     /* of sfiber_task.membership */
    struct sf_list ownership;   /* in the `groups` of its maker, if it is cancelled with that */
    sfiber_group *next_pending; /* while a cancel works through nested groups */
};

#endif

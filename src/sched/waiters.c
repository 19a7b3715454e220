#include "sched/waiters.h"

#include <stdlib.h>

#include "base/fatal.h"

void sf_source_release(struct sf_source *source)
{
    sf_lock_acquire(&source->lock);
    bool last = source->dropped == 0;
    source->dropped -= !last;
    sf_lock_release(&source->lock);
    if (last)
        free(source);
}

void sf_waiter_withdraw(struct sf_source *source, struct sf_waiter *waiter)
{
    sf_lock_acquire(&source->lock);
    bool dropped = sf_list_empty(&waiter->link);
    sf_list_remove(&waiter->link);
    sf_lock_release(&source->lock);
    if (dropped)
        sf_source_release(source);
}

void sf_waiters_release_all(struct sf_source *source, struct sf_list *waiters, int result)
{
    struct sf_list claimed = SF_LIST_INIT(claimed);

    for (struct sf_waiter *waiter; (waiter = sf_waiters_claim(source, waiters));)
        sf_list_push_back(&claimed, &waiter->link);
    sf_lock_release(&source->lock);

    while (!sf_list_empty(&claimed)) {
        struct sf_waiter *waiter = SF_CONTAINER_OF(claimed.next, struct sf_waiter, link);

        sf_list_remove(&waiter->link);
        sf_waiter_wake(waiter, result);
    }
}

void sf_waiters_expect_none(const struct sf_list *waiters, const char *what)
{
    if (!sf_list_empty(waiters))
        sf_fatal("%s was destroyed while it had waiters", what);
}

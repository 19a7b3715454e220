#include "sched/waiters.h"

#include "base/fatal.h"

void sf_waiters_release_all(struct sf_list *waiters, struct sf_lock *lock, int result)
{
    struct sf_list claimed = SF_LIST_INIT(claimed);

    for (struct sf_waiter *waiter; (waiter = sf_waiters_claim(waiters));)
        sf_list_push_back(&claimed, &waiter->link);
    sf_lock_release(lock);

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

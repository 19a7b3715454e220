#include "sync/once.h"

#include "fiber/setup.h"

/* Beside 0 for done and the errors: the caller is to run its function. */
enum {
    YOUR_TURN = 1
};

/* Its address names a caller that is no task. */
static SF_THREAD_LOCAL char stands_for_thread;

static int await_turn(struct sf_once *once, sfiber_time deadline)
{
    struct sf_worker *worker = sf_this_worker;
    sfiber_task *self = sfiber_task_self();
    struct sf_waiter waiter = {.item = self ? (void *)self : &stands_for_thread};
    int result = sf_checkpoint_if_task(worker);

    if (result)
        return result;
    sf_lock_acquire(&once->source.lock);
    if (!once->waiters.next)
        sf_list_init(&once->waiters);
    if (once->runner && once->runner != waiter.item) {
        sf_waiters_add(&once->waiters, &waiter, sf_begin(worker, SF_WAIT_ONCE, once));
        sf_lock_release(&once->source.lock);
        return sf_waiter_park(worker, &waiter, &once->source, deadline);
    }
    if (once->runner) {
        result = -EDEADLK;
    } else if (!sf_peek(once->done)) {
        once->runner = waiter.item;
        once->task = self;
        result = YOUR_TURN;
    }
    sf_lock_release(&once->source.lock);
    return result;
}

static void pass_turn_on(struct sf_once *once)
{
    sf_lock_acquire(&once->source.lock);
    struct sf_waiter *next = sf_waiters_claim(&once->source, &once->waiters);
    once->runner = next ? next->item : NULL;
    once->task = next ? next->wait->task : NULL;
    sf_lock_release(&once->source.lock);
    if (next)
        sf_waiter_wake(next, YOUR_TURN);
}

static void give_up_turn(struct sf_undo *undo)
{
    pass_turn_on(SF_CONTAINER_OF(undo, struct sf_once, undo));
}

static void declare_done(struct sf_once *once)
{
    sf_lock_acquire(&once->source.lock);
    once->runner = once->task = NULL;
    sf_order_release(&once->done);
    /* Release: pairs with the acquire in sfiber_call_once(), for all that the function wrote. */
    atomic_store_explicit(&once->done, true, memory_order_release);
    sf_waiters_release_all(&once->source, &once->waiters, 0);
}

static SF_COLD int run_or_wait(struct sf_once *once, sfiber_once_fn *fn, void *arg,
                               sfiber_time deadline)
{
    int result = await_turn(once, deadline);

    if (result != YOUR_TURN)
        return result;
    sf_thread_get();
    once->undo.run = give_up_turn;
    result = sf_call_or_undo(fn, arg, &once->undo);
    if (result)
        pass_turn_on(once);
    else
        declare_done(once);
    return result;
}

int sfiber_call_once(sfiber_once *once, sfiber_once_fn *fn, void *arg, sfiber_time deadline)
{
    struct sf_once *inner = (struct sf_once *)once;

    if (!once || !fn)
        return -EINVAL;
    if (sf_unlikely(!atomic_load_explicit(&inner->done, memory_order_acquire)))
        return run_or_wait(inner, fn, arg, deadline);
    sf_order_acquire(&inner->done);
    return 0;
}

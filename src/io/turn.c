#include "io/turn.h"

#include <sys/socket.h>

#include "io/interest.h"
#include "io/kernel.h"
#include "sched/clock.h"

/* Longer than most system calls, so that the gap between two of a busy holder's is not missed. */
#define SPIN_BEFORE_NAPS (200 * SF_MICROSECOND)

void sf_turn_pass_on(struct sf_descriptor *descriptor, bool writing)
{
    struct sf_list *queue = &descriptor->queues[writing];
    while (!sf_list_empty(queue)) {
        struct sf_watch *watch = SF_CONTAINER_OF(queue->next, struct sf_watch, node);
        sf_list_remove(&watch->node);
        /* The watch outlives the wake, because its task takes the lock next. */
        if (sf_watch_fire(watch)) {
            descriptor->turns[writing] = SF_TURN_LONG;
            return;
        }
    }
    descriptor->contended = !sf_list_empty(&descriptor->queues[!writing]);
}

/* Returns the outcome of the wait, with the lock held again. */
static int queue_for_turn(const struct sf_handle *handle, bool writing, sfiber_time deadline)
{
    struct sf_descriptor *descriptor = handle->descriptor;
    if (!descriptor->contended) {
        sf_list_init(&descriptor->queues[false]);
        sf_list_init(&descriptor->queues[true]);
        descriptor->contended = true;
    }
    struct sf_watch watch = {.wait =
                                 sf_wait_begin(writing ? SF_WAIT_WRITE : SF_WAIT_READ, handle->fd)};
    sf_list_push_back(&descriptor->queues[writing], &watch.node);
    sf_descriptor_unlock(descriptor);
    int outcome = sf_wait_park(watch.wait, deadline);
    sf_descriptor_lock(descriptor);
    sf_list_remove(&watch.node);
    return outcome;
}

static bool has_queue(const struct sf_descriptor *descriptor, bool writing)
{
    return descriptor->contended && !sf_list_empty(&descriptor->queues[writing]);
}

int sf_turn_contend(struct sf_handle handle, bool writing, sfiber_time deadline)
{
    struct sf_descriptor *descriptor = handle.descriptor;
    uint8_t *turn = &descriptor->turns[writing];
    int type = sf_socket_option(handle.fd, SO_TYPE);
    if (type > 0 && type != SOCK_STREAM)
        return SF_TURN_NEEDLESS;
    /* A holder whose descriptor was closed behind its back would never give the turn up. */
    if (*turn == SF_TURN_LONG)
        sf_interest_verify_all(&handle);

    /* No queue starts behind a brief holder, whose lock in the kernel would stop this thread too. A
     * queue costs each call a wake, lasts while calls keep coming, and fails those that cannot
     * wait. */
    sfiber_time naps_from = sfiber_now() + SPIN_BEFORE_NAPS;
    for (unsigned spins = 0; *turn != SF_TURN_FREE;) {
        int outcome = -ETIMEDOUT;
        if ((*turn == SF_TURN_LONG || has_queue(descriptor, writing)) && !sf_has_passed(deadline)) {
            outcome = queue_for_turn(&handle, writing, deadline);
        } else if (*turn == SF_TURN_LONG) {
            return -ETIMEDOUT;
        } else {
            sf_descriptor_unlock(descriptor);
            sf_back_off(sfiber_now() < naps_from ? 0 : spins++);
            sf_descriptor_lock(descriptor);
        }
        if (sf_handle_is_stale(&handle))
            return -EBADF;
        if (outcome == -ECANCELED)
            return outcome;
        if (outcome == 0)
            break;
    }
    *turn = SF_TURN_BRIEF;
    return 0;
}

void sf_turn_evict_all(struct sf_descriptor *descriptor, struct sf_list *evicted)
{
    if (descriptor->contended) {
        sf_watches_evict(&descriptor->queues[false], evicted);
        sf_watches_evict(&descriptor->queues[true], evicted);
    }
    descriptor->contended = false;
    descriptor->turns[false] = descriptor->turns[true] = SF_TURN_FREE;
}

#include "io/await.h"

#include <errno.h>

#include "io/interest.h"
#include "sched/clock.h"
#include "sched/wait.h"

#define FIRST_PAUSE SF_MILLISECOND
#define LONGEST_PAUSE (100 * SF_MILLISECOND)

/* How long a socket is believed drained before the kernel is asked. Without this bound, a number
 * that was reused after close(2) could leave its new owner waiting for ever. */
#define TRUST_DRAINED_FOR (250 * SF_MILLISECOND)

static sfiber_time earlier(sfiber_time one, sfiber_time other)
{
    return one < other ? one : other;
}

static int disarm(struct sf_watch *watch, int outcome)
{
    int closed = sf_watch_disarm(watch);
    return closed ? closed : outcome;
}

static int park_and_disarm(struct sf_watch *watch, sfiber_time deadline)
{
    return disarm(watch, sf_wait_park(watch->wait, deadline));
}

/* Only the caller's own deadline is a timeout. */
static int outcome_of_pause(int outcome, sfiber_time until, sfiber_time deadline)
{
    return outcome == -ETIMEDOUT && until != deadline ? 0 : outcome;
}

int sf_handle_begin(struct sf_handle *handle, int fd)
{
    int taken = sf_handle_take(handle, fd);
    int err = sf_wait_checkpoint();
    return err ? err : taken;
}

int sf_await_change(const struct sf_handle *handle, short events, sfiber_time deadline)
{
    if (sf_has_passed(deadline))
        return -ETIMEDOUT;
    struct sf_wait *wait =
        sf_wait_begin(events & POLLOUT ? SF_WAIT_WRITE : SF_WAIT_READ, handle->fd);
    struct sf_watch watch;
    int err = sf_handle_arm(handle, &watch, wait, 0, events);
    if (err)
        return sf_wait_abort(wait, err);
    /* A device that cannot be polled has to be asked again. */
    sfiber_time until = watch.verified ? deadline : earlier(deadline, sfiber_now() + FIRST_PAUSE);
    return outcome_of_pause(park_and_disarm(&watch, until), until, deadline);
}

static bool arm_if_drained(const struct sf_handle *handle, struct sf_watch *watch)
{
    sf_descriptor_lock(handle->descriptor);
    struct sf_interest *interest = sf_interest_find(handle->descriptor);
    bool drained =
        interest && interest->drained_by == sfiber_task_self() && !sf_handle_is_stale(handle);
    if (drained) {
        sf_watch_init(watch, handle, sf_wait_begin(SF_WAIT_READ, handle->fd), 0, POLLIN);
        watch->sole = true;
        sf_list_push_back(&interest->watches, &watch->node);
    }
    sf_descriptor_unlock(handle->descriptor);
    return drained;
}

/* A failure shows again, if it matters, when the read has to wait. */
static void verify_after_silence(const struct sf_handle *handle)
{
    sf_descriptor_lock(handle->descriptor);
    struct sf_interest *interest = sf_interest_find(handle->descriptor);
    if (interest && !sf_handle_is_stale(handle))
        sf_interest_verify(interest, handle->fd);
    sf_descriptor_unlock(handle->descriptor);
}

int sf_await_if_drained(const struct sf_handle *handle, sfiber_time deadline)
{
    struct sf_watch watch;
    if (!arm_if_drained(handle, &watch))
        return 0;
    int outcome = disarm(&watch, sf_wait_park_at_most(watch.wait, deadline, TRUST_DRAINED_FOR));
    if (outcome != -ETIMEDOUT)
        return outcome;
    verify_after_silence(handle);
    return 0;
}

sfiber_time sf_backoff_next(struct sf_backoff *backoff)
{
    backoff->pause = backoff->pause ? earlier(2 * backoff->pause, LONGEST_PAUSE) : FIRST_PAUSE;
    return backoff->pause;
}

static bool arm_for_close(const struct sf_handle *handle, struct sf_watch *watch,
                          struct sf_wait *wait)
{
    sf_watch_init(watch, handle, wait, 0, 0);
    watch->events = 0; /* not even a hang-up, which an unconnected socket always reports */
    struct sf_interest *interest;
    sf_descriptor_lock(handle->descriptor);
    bool armed = !sf_handle_is_stale(handle) && sf_interest_get(handle->descriptor, &interest) == 0;
    if (armed)
        sf_list_push_back(&interest->watches, &watch->node);
    sf_descriptor_unlock(handle->descriptor);
    return armed;
}

int sf_await_retry(const struct sf_handle *handle, struct sf_backoff *backoff, sfiber_time deadline)
{
    sfiber_time now = sfiber_now();
    if (deadline <= now)
        return -ETIMEDOUT;
    sfiber_time until = earlier(deadline, now + sf_backoff_next(backoff));

    /* The watch only brings the news of a close sooner, so the pause can do without it. */
    struct sf_watch watch;
    struct sf_wait *wait = sf_wait_begin(SF_WAIT_POLL, handle->fd);
    int outcome = arm_for_close(handle, &watch, wait) ? park_and_disarm(&watch, until)
                                                      : sf_wait_park(wait, until);
    return outcome_of_pause(outcome, until, deadline);
}

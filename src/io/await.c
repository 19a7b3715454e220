#include "io/await.h"

#include <sys/socket.h>

#include "io/kernel.h"

#define FIRST_PAUSE SF_MILLISECOND
#define LONGEST_PAUSE (100 * SF_MILLISECOND)

static sfiber_time earlier(sfiber_time one, sfiber_time other)
{
    return one < other ? one : other;
}

static int unless_timeout(int outcome)
{
    return outcome == -ETIMEDOUT ? 0 : outcome;
}

int sf_await_park(struct sf_wait *wait, struct sf_backoff *backoff, sfiber_time *deadline)
{
    sfiber_time until = *deadline;
    if (backoff) {
        backoff->pause = backoff->pause ? earlier(2 * backoff->pause, LONGEST_PAUSE) : FIRST_PAUSE;
        until = earlier(until, sfiber_now() + backoff->pause);
    }
    int outcome = sf_wait_park(wait, until);
    if (outcome == -ETIMEDOUT && until == *deadline)
        *deadline = SFIBER_NOW;
    return outcome;
}

static int park_and_disarm(struct sf_watch *watch, struct sf_backoff *backoff,
                           sfiber_time *deadline)
{
    int outcome = sf_await_park(watch->wait, backoff, deadline);
    int closed = sf_watch_disarm(watch);
    return closed ? closed : unless_timeout(outcome);
}

int sf_handle_begin(struct sf_handle *handle, int fd)
{
    int taken = sf_handle_take(handle, fd);
    int err = sf_wait_checkpoint();
    return err ? err : taken;
}

static bool may_miss_input(const struct sf_handle *handle)
{
    sf_descriptor_lock(handle->descriptor);
    struct sf_interest *interest = sf_interest_find(handle->descriptor);
    bool may =
        interest && !sf_handle_is_stale(handle) && sf_interest_may_miss_input(interest, handle->fd);
    sf_descriptor_unlock(handle->descriptor);
    return may;
}

/* `backoff` paces the looks for what has no edge: for input, only if there can be such. */
static int await_edge(const struct sf_handle *handle, short events, struct sf_backoff *backoff,
                      sfiber_time *deadline)
{
    if (sf_is_only_a_try(*deadline))
        return -ETIMEDOUT;
    struct sf_wait *wait =
        sf_wait_begin(events & POLLOUT ? SF_WAIT_WRITE : SF_WAIT_READ, handle->fd);
    struct sf_watch watch;
    int err = sf_handle_arm(handle, &watch, wait, 0, events);
    if (err)
        return sf_wait_abort(wait, err);
    if (backoff && events == POLLIN && !may_miss_input(handle))
        backoff = NULL;
    /* A device that cannot be polled has to be asked again. */
    return park_and_disarm(&watch, watch.verified ? backoff : &(struct sf_backoff){0}, deadline);
}

int sf_await_change(const struct sf_handle *handle, short events, sfiber_time *deadline)
{
    return await_edge(handle, events, NULL, deadline);
}

int sf_await_room(const struct sf_handle *handle, sfiber_time *deadline)
{
    int err = sf_handle_pin(handle);
    if (err)
        return err;
    /* A full Unix socket has no event for the shutdown that ends a blocking write. */
    bool silent = sf_socket_option(handle->fd, SO_DOMAIN) == AF_UNIX;
    sf_handle_unpin(handle);
    return await_edge(handle, POLLOUT, silent ? &(struct sf_backoff){LONGEST_PAUSE} : NULL,
                      deadline);
}

static bool saw_shutdown(const struct sf_handle *handle)
{
    sf_descriptor_lock(handle->descriptor);
    struct sf_interest *interest = sf_interest_find(handle->descriptor);
    bool saw = interest && interest->saw_shutdown;
    sf_descriptor_unlock(handle->descriptor);
    return saw;
}

static bool is_shut_down(const struct sf_handle *handle)
{
    int ready = sf_handle_check(handle, POLLRDHUP);
    return ready > 0 && (ready & POLLRDHUP);
}

int sf_await_input(const struct sf_handle *handle, struct sf_backoff *backoff,
                   sfiber_time *deadline)
{
    if (saw_shutdown(handle) && is_shut_down(handle))
        return -ESHUTDOWN;
    int err = await_edge(handle, POLLIN, backoff, deadline);
    return err == -ETIMEDOUT && is_shut_down(handle) ? -ESHUTDOWN : err;
}

int sf_await_stop_trusting(struct sf_handle handle, struct sf_wait *wait, int outcome)
{
    sf_descriptor_lock(handle.descriptor);
    struct sf_interest *interest = sf_interest_find(handle.descriptor);
    if (interest && interest->reader == wait) {
        interest->reader = NULL;
        /* A failure shows again, if it matters, when the read has to wait. */
        if (outcome == -ETIMEDOUT) {
            sf_interest_verify(interest, &handle, POLLIN);
            sf_interest_may_miss_input(interest, handle.fd);
        }
    }
    sf_descriptor_unlock(handle.descriptor);
    return unless_timeout(outcome);
}

int sf_await_retry(const struct sf_handle *handle, struct sf_backoff *backoff,
                   sfiber_time *deadline)
{
    if (sf_is_only_a_try(*deadline))
        return -ETIMEDOUT;

    /* The watch only brings the news of a close sooner, so the pause can do without it. */
    struct sf_watch watch;
    struct sf_wait *wait = sf_wait_begin(SF_WAIT_POLL, handle->fd);
    if (sf_handle_arm_for_close(handle, &watch, wait))
        return unless_timeout(sf_await_park(wait, backoff, deadline));
    return park_and_disarm(&watch, backoff, deadline);
}

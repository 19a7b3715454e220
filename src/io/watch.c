#include "io/watch.h"

#include <errno.h>
#include <poll.h>

#include "io/interest.h"

/* The poller reports each condition under one name only. */
static uint32_t waking_events(short events)
{
    uint32_t waking = (uint16_t)events | POLLERR | POLLHUP;
    if (events & POLLRDNORM)
        waking |= POLLIN;
    if (events & POLLRDBAND)
        waking |= POLLPRI;
    if (events & (POLLWRNORM | POLLWRBAND))
        waking |= POLLOUT;
    return waking;
}

int sf_watch_check(int fd, short events)
{
    struct pollfd entry = {.fd = fd, .events = events};
    while (poll(&entry, 1, 0) < 0)
        if (errno != EINTR)
            return -errno;
    return fd < 0 || (entry.revents & POLLNVAL) ? -EBADF : entry.revents;
}

int sf_handle_check(const struct sf_handle *handle, short events)
{
    int ready = sf_watch_check(handle->fd, events);
    return sf_handle_is_stale(handle) ? -EBADF : ready;
}

static int arm_locked(const struct sf_handle *handle, struct sf_watch *watch)
{
    if (sf_handle_is_stale(handle))
        return -EBADF;
    struct sf_interest *interest;
    int err = sf_interest_get(handle->descriptor, &interest);
    if (err)
        return err;
    /* What cannot be polled has no events, but can still be closed. */
    err = sf_interest_verify(interest, handle->fd);
    if (err && err != -EPERM)
        return err;
    watch->verified = !err;
    sf_list_push_back(&interest->watches, &watch->node);
    return 0;
}

int sf_handle_arm(const struct sf_handle *handle, struct sf_watch *watch, struct sf_wait *wait,
                  int index, short events)
{
    sf_watch_init(watch, handle, wait, index, events);
    sf_descriptor_lock(handle->descriptor);
    int err = arm_locked(handle, watch);
    sf_descriptor_unlock(handle->descriptor);
    return err;
}

void sf_watch_init(struct sf_watch *watch, const struct sf_handle *handle, struct sf_wait *wait,
                   int index, short events)
{
    *watch = (struct sf_watch){.descriptor = handle->descriptor,
                               .wait = wait,
                               .index = index,
                               .events = waking_events(events)};
}

int sf_watch_arm(struct sf_watch *watch, struct sf_wait *wait, int index, int fd, short events)
{
    struct sf_handle handle;
    int err = sf_handle_take(&handle, fd);
    return err ? err : sf_handle_arm(&handle, watch, wait, index, events);
}

int sf_watch_disarm(struct sf_watch *watch)
{
    sf_descriptor_lock(watch->descriptor);
    sf_list_remove(&watch->node);
    bool closed = watch->closed;
    sf_descriptor_unlock(watch->descriptor);
    return closed ? -EBADF : 0;
}

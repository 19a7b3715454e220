/* poll() and epoll_wait(). A call that brings a signal mask waits for signals, and really blocks.
 */
#include <errno.h>
#include <limits.h>
#include <signal.h>
#include <sys/epoll.h>

#include "hooks/call.h"
#include "hooks/epoll_sets.h"
#include "hooks/libc.h"

static sfiber_time deadline_after_ms(int timeout)
{
    return timeout < 0 ? SFIBER_NEVER : sfiber_after_ms(timeout);
}

static int poll_until(struct sf_hooked_call *call, struct pollfd *fds, nfds_t count,
                      sfiber_time deadline)
{
    call->deadline = deadline;
    return (int)sf_hooked_leave(call, sf_poll_with_sets(fds, count, sf_hooked_enter(call)), 0);
}

SF_HOOK(int, poll, struct pollfd *fds, nfds_t count, int timeout)
{
    struct sf_hooked_call call;
    if (timeout == 0 || (count && !fds) || !sf_hooked_prepare(&call))
        return SF_LIBC(poll)(fds, count, timeout);
    return poll_until(&call, fds, count, deadline_after_ms(timeout));
}
SF_HOOK_ALIAS(__poll, poll)

SF_HOOK(int, ppoll, struct pollfd *fds, nfds_t count, const struct timespec *timeout,
        const sigset_t *mask)
{
    struct sf_hooked_call call;
    if (mask || !sf_asks_to_wait(timeout) || (count && !fds) || !sf_hooked_prepare(&call))
        return SF_LIBC(ppoll)(fds, count, timeout, mask);
    return poll_until(&call, fds, count, sf_deadline_after(timeout));
}

/* With an array that is too small, libc's own reports it and aborts. */
SF_HOOK(int, __poll_chk, struct pollfd *fds, nfds_t count, int timeout, size_t room)
{
    return count > room / sizeof *fds ? SF_LIBC(__poll_chk)(fds, count, timeout, room)
                                      : sf_hook_poll(fds, count, timeout);
}

SF_HOOK(int, __ppoll_chk, struct pollfd *fds, nfds_t count, const struct timespec *timeout,
        const sigset_t *mask, size_t room)
{
    return count > room / sizeof *fds ? SF_LIBC(__ppoll_chk)(fds, count, timeout, mask, room)
                                      : sf_hook_ppoll(fds, count, timeout, mask);
}

static int take_events(int fd, uint64_t *owner, struct epoll_event *events, int most)
{
    int err = sfiber_hook_pin_(fd, owner);
    if (err)
        return err;
    int ready = epoll_wait(fd, events, most, 0);
    ready = ready < 0 ? -errno : ready;
    err = sfiber_hook_unpin_(fd, *owner);
    return ready ? ready : err;
}

static int await_events(int fd, struct epoll_event *events, int most, sfiber_time limit)
{
    uint64_t owner = 0;
    int result = sf_check_owner(fd, &owner);
    if (!result)
        result = sf_hooked_checkpoint();
    for (bool waited = false; result >= 0; waited = true) {
        int ready = take_events(fd, &owner, events, most);
        if (ready)
            return ready;
        if (waited && sfiber_now() >= limit)
            return -ETIMEDOUT;
        struct pollfd set = {.fd = fd, .events = POLLIN};
        result = sf_poll_with_sets(&set, 1, limit);
        if (set.revents & POLLNVAL)
            return -EBADF;
    }
    return result;
}

static int epoll_until(struct sf_hooked_call *call, int fd, struct epoll_event *events, int most,
                       sfiber_time deadline)
{
    call->deadline = deadline;
    return (int)sf_hooked_leave(call, await_events(fd, events, most, sf_hooked_enter(call)), 0);
}

SF_HOOK(int, epoll_wait, int fd, struct epoll_event *events, int most, int timeout)
{
    struct sf_hooked_call call;
    if (timeout == 0 || !sf_hooked_prepare_loop(&call))
        return SF_LIBC(epoll_wait)(fd, events, most, timeout);
    return epoll_until(&call, fd, events, most, deadline_after_ms(timeout));
}

SF_HOOK(int, epoll_pwait, int fd, struct epoll_event *events, int most, int timeout,
        const sigset_t *mask)
{
    return mask ? SF_LIBC(epoll_pwait)(fd, events, most, timeout, mask)
                : sf_hook_epoll_wait(fd, events, most, timeout);
}

#if __GLIBC_PREREQ(2, 35)
SF_HOOK(int, epoll_pwait2, int fd, struct epoll_event *events, int most,
        const struct timespec *timeout, const sigset_t *mask)
{
    struct sf_hooked_call call;
    if (mask || !sf_asks_to_wait(timeout) || !sf_hooked_prepare_loop(&call))
        return SF_LIBC(epoll_pwait2)(fd, events, most, timeout, mask);
    return epoll_until(&call, fd, events, most, sf_deadline_after(timeout));
}
#endif

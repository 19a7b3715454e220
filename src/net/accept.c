#include <fcntl.h>

#include "io/await.h"
#include "io/kernel.h"
#include "io/result.h"
#include "sched/wait.h"
#include "sfiber/net.h"

/* accept(2) has no MSG_DONTWAIT. The mode is asked for each time, since the number may have been
 * reused behind our back. */
static int make_nonblocking(int fd)
{
    int mode = sf_result(fcntl(fd, F_GETFL));
    if (mode < 0 || (mode & O_NONBLOCK))
        return mode < 0 ? mode : 0;
    int listening = sf_socket_option(fd, SO_ACCEPTCONN);
    if (listening <= 0)
        return listening < 0 ? listening : -EINVAL;
    return sf_result(fcntl(fd, F_SETFL, mode | O_NONBLOCK));
}

static int accept_once(const struct sf_handle *handle, struct sockaddr *addr, socklen_t *len)
{
    int result = sf_handle_pin(handle);
    if (result)
        return result;
    result = make_nonblocking(handle->fd);
    if (!result)
        result = sf_result(accept4(handle->fd, addr, len, SOCK_NONBLOCK | SOCK_CLOEXEC));
    sf_handle_unpin(handle);
    return result;
}

/* Linux reports a queued connection's failure as if it were the listener's. */
static bool concerns_one_connection(int err)
{
    return err == -ECONNABORTED || err == -EPROTO || err == -ENETDOWN || err == -ENETUNREACH ||
           err == -EHOSTDOWN || err == -EHOSTUNREACH || err == -ENONET || err == -ENOPROTOOPT ||
           err == -EINTR;
}

static bool is_shortage(int err)
{
    return err == -EMFILE || err == -ENFILE || err == -ENOBUFS || err == -ENOMEM;
}

/* No event tells that a descriptor has come free, so a queued connection is retried on a timer. */
static int outlast_shortage(const struct sf_handle *handle, int shortage,
                            struct sf_backoff *backoff, sfiber_time *deadline)
{
    if (sf_handle_check(handle, POLLIN) == 0)
        return sf_await_input(handle, NULL, deadline);
    int err = sf_await_retry(handle, backoff, deadline);
    return err == -ETIMEDOUT ? shortage : err;
}

int sfiber_accept(int fd, struct sockaddr *addr, socklen_t *len, sfiber_time deadline)
{
    if (addr && !len)
        return -EINVAL;
    struct sf_backoff backoff = {0};
    struct sf_handle handle;
    int err = sf_handle_begin(&handle, fd);
    while (!err || err == -ESHUTDOWN) {
        int result = accept_once(&handle, addr, len);
        if (result == -EAGAIN && err == -ESHUTDOWN)
            return -EINVAL;
        if (result == -EAGAIN)
            err = sf_await_input(&handle, NULL, &deadline);
        else if (is_shortage(result))
            err = outlast_shortage(&handle, result, &backoff, &deadline);
        else if (concerns_one_connection(result))
            err = sf_wait_checkpoint();
        else
            return sf_descriptor_adopt(result);
    }
    return err;
}

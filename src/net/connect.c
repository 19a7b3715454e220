#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>

#include "io/await.h"
#include "io/interest.h"
#include "io/kernel.h"
#include "io/result.h"
#include "sfiber/net.h"

static int connect_without_blocking(int fd, const struct sockaddr *addr, socklen_t len)
{
    int mode = sf_result(fcntl(fd, F_GETFL));
    if (mode < 0)
        return mode;
    if (mode & O_NONBLOCK)
        return sf_result(connect(fd, addr, len));
    if (fcntl(fd, F_SETFL, mode | O_NONBLOCK))
        return -errno;
    int err = sf_result(connect(fd, addr, len));
    fcntl(fd, F_SETFL, mode);
    return err;
}

/* What has ended a TCP handshake, or 0. After a shutdown(2), connect(2) would start a new one
 * instead of telling. The socket is left as a failed connect(2) leaves it. */
static int take_failure(int fd)
{
    struct tcp_info info = {0};
    getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &(socklen_t){sizeof info});
    if (info.tcpi_state != TCP_CLOSE)
        return 0;
    int error = sf_socket_option(fd, SO_ERROR);
    const struct sockaddr nowhere = {.sa_family = AF_UNSPEC};
    connect_without_blocking(fd, &nowhere, sizeof nowhere);
    return error > 0 ? -error : -ECONNABORTED; /* a read may have taken it */
}

/* Starts the handshake or, called again, tells how it went. */
static int connect_once(const struct sf_handle *handle, const struct sockaddr *addr, socklen_t len,
                        bool started)
{
    int err = sf_handle_pin(handle);
    if (err)
        return err;
    err = started ? take_failure(handle->fd) : 0;
    if (!err)
        err = connect_without_blocking(handle->fd, addr, len);
    sf_descriptor_lock(handle->descriptor);
    /* A socket reports a hang-up until it is connected, and this may be a new one. One that was
     * shut down goes on reporting it, and would end each wait for the handshake at once. */
    if (!started || err != -EALREADY)
        sf_interest_distrust(handle->descriptor);
    sf_handle_unpin_and_unlock(handle);
    return err;
}

int sfiber_connect(int fd, const struct sockaddr *addr, socklen_t len, sfiber_time deadline)
{
    if (!addr)
        return -EINVAL;
    struct sf_backoff backoff = {0};
    struct sf_handle handle;
    bool started = false;
    int err = sf_handle_begin(&handle, fd);
    while (!err) {
        int result = connect_once(&handle, addr, len, started);
        /* On loopback the handshake is over already, so the first answer is not waited on. */
        if (result == -EINPROGRESS || result == -EALREADY) {
            if (started)
                err = sf_await_change(&handle, POLLOUT, &deadline);
            started = true;
        } else if (result == -EAGAIN && addr->sa_family == AF_UNIX) {
            /* The backlog is full, and no event on this socket will tell when it has room. */
            err = sf_await_retry(&handle, &backoff, &deadline);
        } else {
            return result == -EISCONN && started ? 0 : result;
        }
    }
    return err;
}

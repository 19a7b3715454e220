/* Transfers on sockets, which MSG_DONTWAIT keeps from blocking whatever their mode. */
#ifndef SF_IO_SOCKET_H
#define SF_IO_SOCKET_H

#include "io/result.h"
#include "io/transfer.h"

static inline int sf_socket_flags(const struct sf_transfer *transfer)
{
    return transfer->writing ? transfer->flags | MSG_DONTWAIT | MSG_NOSIGNAL
                             : (transfer->flags & ~MSG_WAITALL) | MSG_DONTWAIT;
}

/* sf_socket_attempt(), for what send(2) and recv(2) cannot do. */
ssize_t sf_socket_attempt_message(struct sf_transfer *transfer, int fd);

/* One system call. Returns the bytes moved, -EAGAIN, -ENOTSOCK or another errno value. */
SF_INLINE ssize_t sf_socket_attempt(struct sf_transfer *transfer, int fd)
{
    int count;
    const struct iovec *window = sf_buffers_window(&transfer->buffers, &count);
    if (sf_unlikely(transfer->message || count != 1 || window->iov_len == 0))
        return sf_socket_attempt_message(transfer, fd);
    int flags = sf_socket_flags(transfer);
    if (transfer->writing)
        return sf_size_result(send(fd, window->iov_base, window->iov_len, flags));
    // NOLINTNEXTLINE(*.BlockInCriticalSection): the last attempt's lock is released out of line.
    return sf_size_result(recv(fd, window->iov_base, window->iov_len, flags));
}

/* Whether that call, which moved `moved` bytes, had room for more. */
static inline bool sf_socket_fell_short(const struct sf_transfer *transfer, ssize_t moved)
{
    const struct sf_buffers *buffers = &transfer->buffers;
    return (size_t)moved < (buffers->rest.iov_len ? buffers->rest.iov_len : buffers->remaining);
}

/* Whether a read that has some bytes must go on, because of MSG_WAITALL. */
bool sf_socket_wants_more(const struct sf_transfer *transfer, int fd);

/* The value of an integer option of level SOL_SOCKET, or a negative errno value. */
int sf_socket_option(int fd, int name);

#endif

#include "io/transfer.h"

#include <poll.h>
#include <sys/ioctl.h>

#include "io/await.h"
#include "io/file.h"
#include "io/interest.h"
#include "io/socket.h"
#include "io/stream.h"
#include "sched/wait.h"
#include "sfiber/io.h"

static bool may_wait(const struct sf_transfer *transfer)
{
    int never = transfer->writing ? MSG_DONTWAIT : MSG_DONTWAIT | MSG_OOB | MSG_ERRQUEUE;
    return !(transfer->flags & never);
}

static bool is_plain_read(const struct sf_transfer *transfer)
{
    return !transfer->writing && !(transfer->flags & ~MSG_WAITALL);
}

/* The kernel tells of a reset once, and a read that has bytes to report could not pass it on. So
 * such a read goes on only where it will find more of them. Returns 0 if it may. */
static int spare_pending_error(int fd)
{
    int ready = sf_watch_check(fd, POLLIN), queued;
    if (ready < 0)
        return ready;
    if ((ready & POLLERR) && (ready & POLLHUP) && ioctl(fd, FIONREAD, &queued) == 0 && queued == 0)
        return -ECONNRESET;
    return ready ? 0 : -EAGAIN;
}

/* One system call that cannot block. Sets `file` instead, if that is what the descriptor is.
 * Kinds are not remembered, so a number that was reused behind our back misleads nobody. */
SF_INLINE ssize_t attempt(struct sf_transfer *transfer, const struct sf_handle *handle, bool *file)
{
    int err = sf_handle_pin(handle);
    if (err)
        return err;

    ssize_t moved = 0;
    if (sf_unlikely(transfer->done) && !transfer->writing)
        moved = spare_pending_error(handle->fd);
    if (moved == 0)
        moved = sf_socket_attempt(transfer, handle->fd);
    if (sf_unlikely(moved == -ENOTSOCK) && !transfer->socket_only) {
        struct sf_file_status status;
        moved = sf_file_status(handle->fd, &status);
        *file = moved == 0 && !status.stream;
        if (moved == 0 && status.stream)
            moved = sf_stream_attempt(transfer, handle->fd);
        sf_handle_unpin(handle);
        return moved;
    }

    sf_descriptor_lock(handle->descriptor);
    if (!transfer->writing && (transfer->flags & MSG_OOB))
        sf_interest_distrust(handle->descriptor, false);
    else if (is_plain_read(transfer))
        sf_interest_note_read(handle->descriptor,
                              moved > 0 && sf_socket_fell_short(transfer, moved));
    sf_handle_unpin_and_unlock(handle);
    return moved;
}

/* MSG_PEEK consumes nothing, so with MSG_WAITALL each attempt starts from the first byte. */
static int account_peek(struct sf_transfer *transfer, const struct sf_handle *handle, size_t moved)
{
    bool grew = moved > transfer->done;
    transfer->done = moved;
    if (moved == 0 || moved >= transfer->buffers.remaining ||
        !sf_socket_wants_more(transfer, handle->fd))
        return 0;
    if (!sf_handle_check(handle, POLLRDHUP))
        return -EAGAIN;
    /* More may have come together with the end. */
    return grew ? -EINTR : 0;
}

/* Counts what an attempt moved. Returns 0 if that completes the transfer, -EINTR if the next
 * attempt can follow at once, or -EAGAIN if it must wait. */
SF_INLINE int account(struct sf_transfer *transfer, const struct sf_handle *handle, size_t moved)
{
    if (!transfer->writing && (transfer->flags & MSG_PEEK))
        return account_peek(transfer, handle, moved);
    sf_transfer_advance(transfer, moved);
    if (moved == 0 || transfer->buffers.remaining == 0)
        return 0;
    return transfer->writing || sf_socket_wants_more(transfer, handle->fd) ? -EINTR : 0;
}

static int await_room_or_input(const struct sf_transfer *transfer, const struct sf_handle *handle,
                               struct sf_backoff *backoff, sfiber_time deadline)
{
    if (!transfer->writing)
        return sf_await_change(handle, POLLIN, deadline);
    /* An unconnected Unix socket counts as writable even while the one it names is full. */
    const struct sockaddr *to = transfer->message ? transfer->message->msg_name : NULL;
    if (to && transfer->message->msg_namelen >= sizeof to->sa_family && to->sa_family == AF_UNIX)
        return sf_await_retry(handle, backoff, deadline);
    return sf_await_change(handle, POLLOUT, deadline);
}

SF_INLINE int move(struct sf_transfer *transfer, const struct sf_handle *handle,
                   sfiber_time deadline)
{
    struct sf_backoff backoff = {0};
    for (;;) {
        int err = sf_wait_checkpoint();
        if (!err && is_plain_read(transfer) && transfer->buffers.remaining)
            err = sf_await_if_drained(handle, deadline);
        if (err)
            return err;

        bool file = false;
        ssize_t moved = attempt(transfer, handle, &file);
        if (file)
            return sf_file_transfer(transfer, handle, deadline);
        err = moved < 0 ? (int)moved : account(transfer, handle, (size_t)moved);
        if (err == -EINTR)
            continue;
        if (err != -EAGAIN || !may_wait(transfer))
            return err;
        err = await_room_or_input(transfer, handle, &backoff, deadline);
        if (err)
            return err;
    }
}

SF_INLINE ssize_t run_transfer(struct sf_transfer *transfer, const struct sf_handle *handle,
                               const struct iovec *iov, size_t count, sfiber_time deadline)
{
    int err = sf_buffers_init(&transfer->buffers, iov, count);
    if (err)
        return err;
    if (transfer->positioned)
        err = sf_file_transfer(transfer, handle, deadline);
    else
        err = move(transfer, handle, deadline);
    return transfer->done ? (ssize_t)transfer->done : err;
}

ssize_t sf_transfer_run(struct sf_transfer *transfer, const struct sf_handle *handle,
                        const struct iovec *iov, size_t count, sfiber_time deadline)
{
    return run_transfer(transfer, handle, iov, count, deadline);
}

ssize_t sf_transfer_on(struct sf_transfer *transfer, int fd, const struct iovec *iov, size_t count,
                       sfiber_time deadline)
{
    struct sf_handle handle;
    int err = sf_handle_take(&handle, fd);
    return err ? err : sf_transfer_run(transfer, &handle, iov, count, deadline);
}

/* The commonest calls have the loop in line: after a system call, every return is mispredicted. */
SF_INLINE ssize_t run_plain(int fd, bool writing, void *buf, size_t len, sfiber_time deadline)
{
    struct sf_transfer transfer = {.writing = writing};
    struct sf_handle handle;
    int err = sf_handle_take(&handle, fd);
    return err ? err : run_transfer(&transfer, &handle, &(struct iovec){buf, len}, 1, deadline);
}

ssize_t sfiber_read(int fd, void *buf, size_t len, sfiber_time deadline)
{
    return run_plain(fd, false, buf, len, deadline);
}

ssize_t sfiber_write(int fd, const void *buf, size_t len, sfiber_time deadline)
{
    return run_plain(fd, true, (void *)buf, len, deadline);
}

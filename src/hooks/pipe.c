#include "hooks/pipe.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <unistd.h>

#include "hooks/claim.h"
#include "hooks/vector.h"
#include "sfiber/io.h"

static ssize_t move_with_flags(int fd, short event, const struct iovec *iov, int count, int flags)
{
    ssize_t moved =
        event == POLLIN ? preadv2(fd, iov, count, -1, flags) : pwritev2(fd, iov, count, -1, flags);
    return moved < 0 ? -errno : moved;
}

/*
 * A FIFO has no RWF_NOWAIT, nor has any pipe before Linux 6.4. But opening it again gives it a mode
 * that nobody shares. That takes /proc, a free number and the owner's permission.
 */
static ssize_t move_without_waiting(int fd, short event, const struct iovec *iov, int count)
{
    ssize_t moved = move_with_flags(fd, event, iov, count, RWF_NOWAIT);
    if (moved != -EOPNOTSUPP || fcntl(fd, F_GETPIPE_SZ) < 0)
        return moved;
    char path[40];
    snprintf(path, sizeof path, "/proc/thread-self/fd/%d", fd);
    int mode = fcntl(fd, F_GETFL);
    int twin = open(path, (mode & O_ACCMODE) | O_NONBLOCK | O_CLOEXEC);
    if (twin < 0)
        return -EOPNOTSUPP;
    /* A pipe of packets cannot be opened as one. */
    if (mode & O_DIRECT)
        fcntl(twin, F_SETFL, O_NONBLOCK | O_DIRECT);
    moved = move_with_flags(twin, event, iov, count, 0);
    close(twin);
    return moved;
}

/* The last resort. POLLOUT promises room for PIPE_BUF bytes. */
static ssize_t move_under_claim(struct sf_claim *claim, int fd, const struct iovec *iov, int count,
                                sfiber_time limit)
{
    struct iovec piece = {iov->iov_base, sf_clamp(iov->iov_len, 0, PIPE_BUF)};
    if (claim->event == POLLOUT && sf_size_of_buffers(iov, (size_t)count) > PIPE_BUF) {
        iov = &piece;
        count = 1;
    }
    int err = sf_claim_when_ready(claim, fd, limit);
    if (err)
        return err;
    ssize_t moved = sfiber_hook_pin_(fd, &claim->owner);
    if (!moved) {
        moved = move_with_flags(fd, claim->event, iov, count, 0);
        sfiber_hook_unpin_(fd, claim->owner);
    }
    sf_claim_release(claim);
    return moved;
}

static ssize_t move_some(struct sf_claim *claim, int fd, const struct iovec *iov, int count,
                         sfiber_time limit)
{
    for (bool waited = false;; waited = true) {
        int err = sf_hooked_checkpoint();
        if (!err)
            err = sfiber_hook_pin_(fd, &claim->owner);
        if (err)
            return err;
        ssize_t result = move_without_waiting(fd, claim->event, iov, count);
        err = sfiber_hook_unpin_(fd, claim->owner);
        if (err && result < 0)
            return err;
        if (result == -EOPNOTSUPP)
            return move_under_claim(claim, fd, iov, count, limit);
        if (result != -EAGAIN)
            return result;
        if (waited && sfiber_now() >= limit)
            return -ETIMEDOUT;
        result = sfiber_wait_fd(fd, claim->event, limit);
        if (result < 0)
            return result;
    }
}

/* Each try offers all that is left, so that the kernel cuts its packets where it would have. */
static ssize_t write_all(struct sf_claim *claim, int fd, const struct iovec *iov, int count,
                         sfiber_time limit)
{
    struct sf_vector vector;
    if (!sf_vector_copy(&vector, iov, (size_t)count))
        return -ENOMEM;
    ssize_t done = 0, moved = 0;
    while (vector.count &&
           (moved = move_some(claim, fd, vector.rest, (int)vector.count, limit)) > 0) {
        sf_vector_drop(&vector, (size_t)moved);
        done += moved;
        /* Only a pipe goes on after a short write. */
        if (vector.count && fcntl(fd, F_GETPIPE_SZ) < 0)
            break;
    }
    free(vector.heap);
    return done ? done : moved;
}

ssize_t sf_pipe_transfer(struct sf_hooked_call *call, int fd, short event, const struct iovec *iov,
                         int count)
{
    struct sf_claim claim = {.inode = call->inode, .event = event};
    sfiber_time limit = sf_hooked_enter(call);
    ssize_t result = sf_check_owner(fd, &claim.owner);
    if (!result)
        result = event == POLLIN ? move_some(&claim, fd, iov, count, limit)
                                 : write_all(&claim, fd, iov, count, limit);
    return sf_hooked_leave(call, result, -EAGAIN);
}

#include "io/stream.h"

#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>

#include "io/result.h"

/* Or one thread could take the mode that another has borrowed for the real one, and block. */
static pthread_mutex_t mode_lock = PTHREAD_MUTEX_INITIALIZER;

static ssize_t read_or_write(bool writing, int fd, const struct iovec *iov, int count)
{
    return sf_size_result(writing ? writev(fd, iov, count) : readv(fd, iov, count));
}

/* O_NONBLOCK is shared with every process that has the descriptor, such as the shell that owns
 * our terminal. So it is set for one call only, and only when that call has something to do. */
static ssize_t move_in_borrowed_mode(bool writing, int fd, const struct iovec *iov, int count)
{
    int mode = sf_result(fcntl(fd, F_GETFL));
    if (mode < 0)
        return mode;
    if (mode & O_NONBLOCK)
        return read_or_write(writing, fd, iov, count);
    if ((mode & O_ACCMODE) == (writing ? O_RDONLY : O_WRONLY))
        return -EBADF;

    struct pollfd ready = {.fd = fd, .events = writing ? POLLOUT : POLLIN};
    if (poll(&ready, 1, 0) == 0)
        return -EAGAIN;
    if (fcntl(fd, F_SETFL, mode | O_NONBLOCK))
        return -errno;
    ssize_t moved = read_or_write(writing, fd, iov, count);
    fcntl(fd, F_SETFL, mode);
    return moved;
}

static ssize_t move_without_blocking(const struct sf_transfer *transfer, int fd)
{
    int count;
    const struct iovec *iov = sf_buffers_window(&transfer->buffers, &count);
    if (transfer->buffers.remaining == 0)
        return read_or_write(transfer->writing, fd, iov, count);

    ssize_t moved = sf_size_result(transfer->writing ? pwritev2(fd, iov, count, -1, RWF_NOWAIT)
                                                     : preadv2(fd, iov, count, -1, RWF_NOWAIT));
    if (moved != -EOPNOTSUPP && moved != -ENOSYS)
        return moved;

    pthread_mutex_lock(&mode_lock);
    moved = move_in_borrowed_mode(transfer->writing, fd, iov, count);
    pthread_mutex_unlock(&mode_lock);
    return moved;
}

/* Pipes have no MSG_NOSIGNAL: hold the signal back, and take it away if this write raised it. */
static ssize_t write_without_sigpipe(const struct sf_transfer *transfer, int fd)
{
    sigset_t sigpipe, mask, pending;
    sigemptyset(&sigpipe);
    sigaddset(&sigpipe, SIGPIPE);
    pthread_sigmask(SIG_BLOCK, &sigpipe, &mask);
    bool was_blocked = sigismember(&mask, SIGPIPE);
    bool was_pending = was_blocked && sigpending(&pending) == 0 && sigismember(&pending, SIGPIPE);

    ssize_t moved = move_without_blocking(transfer, fd);

    if (moved == -EPIPE && !was_pending)
        while (sigtimedwait(&sigpipe, NULL, &(struct timespec){0}) < 0 && errno == EINTR)
            continue;
    if (!was_blocked)
        pthread_sigmask(SIG_UNBLOCK, &sigpipe, NULL);
    return moved;
}

ssize_t sf_stream_attempt(const struct sf_transfer *transfer, int fd)
{
    return transfer->writing ? write_without_sigpipe(transfer, fd)
                             : move_without_blocking(transfer, fd);
}

void sf_stream_after_fork(void)
{
    pthread_mutex_init(&mode_lock, NULL);
}

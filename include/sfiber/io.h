/* Reading, writing, closing and waiting on ordinary descriptors. */
#ifndef SFIBER_IO_H
#define SFIBER_IO_H

#include <poll.h>
#include <stddef.h>
#include <sys/types.h>
#include <sys/uio.h>

#include <sfiber/base.h>
#include <sfiber/clock.h>

SFIBER_BEGIN_DECLS

/**
 * sfiber_read - read from a descriptor
 *
 * Waits until `fd` has data or has reached its end, then reads at most `len` bytes. `fd` may be of
 * any kind, in blocking mode or not; other tasks run meanwhile. Bytes that were read are returned
 * even if the deadline has passed, and so are those that came before it. SO_RCVTIMEO and
 * SO_RCVLOWAT do not govern the wait. On TCP, input below SO_RCVLOWAT is noticed up to 100 ms late,
 * or 250 ms just after the option is set.
 *
 * A regular file is read on the runtime's pool, unless the data is in memory already. Once a thread
 * has started on it, the read is waited for. Tasks that share its position each get an unbroken
 * range.
 *
 * Returns: The number of bytes read, 0 at the end, or a negative errno value: one of those below or
 * of read(2).
 *
 * Errors:
 *   -ETIMEDOUT       The deadline passed.
 *   -ECANCELED       The task is cancelled.
 *   -EBADF           `fd` is not open for reading, or was closed meanwhile.
 *   -SFIBER_ENOTASK  The caller is not a task.
 */
SFIBER_API ssize_t sfiber_read(int fd, void *buf, size_t len, sfiber_time deadline);

/**
 * sfiber_write - write a whole buffer to a descriptor
 *
 * Writes all `len` bytes, waiting for room as often as needed. If the deadline, a cancellation or
 * an error stops it part of the way, it returns the count so far; a call for the rest goes on, or
 * tells why it cannot. A close stops it too, so make that call only if no other task can have
 * closed `fd`. A reset behind the count is left for the next read or write, even on a Unix socket.
 * It never raises SIGPIPE or SIGXFSZ. `fd` may be of any kind, in blocking mode or not.
 *
 * No other task's bytes come between those of one call: writers to `fd` queue, each with its own
 * deadline. SO_SNDTIMEO has no effect. A write to a full Unix socket learns of shutdown(2) up to
 * 100 ms late.
 *
 * A regular file is written on the runtime's pool. Once a thread has started on it, the write is
 * waited for.
 *
 * Returns: The number of bytes written or, if there were none, a negative errno value: one of those
 * below or of write(2).
 *
 * Errors:
 *   -EPIPE           The other end is closed.
 *   -ETIMEDOUT       The deadline passed.
 *   -ECANCELED       The task is cancelled.
 *   -EBADF           `fd` is not open for writing, or was closed meanwhile.
 *   -SFIBER_ENOTASK  The caller is not a task.
 */
SFIBER_API ssize_t sfiber_write(int fd, const void *buf, size_t len, sfiber_time deadline);

/**
 * sfiber_readv - read from a descriptor into several buffers
 *
 * Like sfiber_read(), filling the `count` buffers of `iov` in order.
 *
 * Returns: The number of bytes read, 0 at the end, or a negative errno value: the one below or one
 * of sfiber_read().
 *
 * Errors:
 *   -EINVAL  `count` is negative or above IOV_MAX, or the lengths add up to more than SSIZE_MAX.
 */
SFIBER_API ssize_t sfiber_readv(int fd, const struct iovec *iov, int count, sfiber_time deadline);

/**
 * sfiber_writev - write several whole buffers to a descriptor
 *
 * Like sfiber_write(), taking the `count` buffers of `iov` in order. `iov` is left unchanged.
 *
 * Returns: The number of bytes written or, if there were none, a negative errno value: the one
 * below or one of sfiber_write().
 *
 * Errors:
 *   -EINVAL  `count` is negative or above IOV_MAX, or the lengths add up to more than SSIZE_MAX.
 */
SFIBER_API ssize_t sfiber_writev(int fd, const struct iovec *iov, int count, sfiber_time deadline);

/**
 * sfiber_pread - read from a file at an offset
 *
 * Like sfiber_read(), but starts at `offset` and leaves the file's position alone.
 *
 * Returns: The number of bytes read, 0 at the end, or a negative errno value: one of those below or
 * of sfiber_read().
 *
 * Errors:
 *   -EINVAL  `offset` is negative.
 *   -ESPIPE  `fd` is a pipe, a socket or a terminal.
 */
SFIBER_API ssize_t sfiber_pread(int fd, void *buf, size_t len, off_t offset, sfiber_time deadline);

/**
 * sfiber_pwrite - write a whole buffer to a file at an offset
 *
 * Like sfiber_write(), but starts at `offset` and leaves the file's position alone.
 *
 * Returns: The number of bytes written or, if there were none, a negative errno value: one of those
 * below or of sfiber_write().
 *
 * Errors:
 *   -EINVAL  `offset` is negative.
 *   -ESPIPE  `fd` is a pipe, a socket or a terminal.
 */
SFIBER_API ssize_t sfiber_pwrite(int fd, const void *buf, size_t len, off_t offset,
                                 sfiber_time deadline);

/**
 * sfiber_open - open a file without blocking the worker
 *
 * Runs open(2) on the runtime's pool, with O_CLOEXEC added to `flags`. `mode` is the permission of
 * a file that it creates. After a timeout or a cancellation the file may still be created or
 * truncated; the descriptor is then closed for you.
 *
 * Returns: The descriptor, or a negative errno value: one of those below or of open(2).
 *
 * Errors:
 *   -EINVAL          `path` is NULL.
 *   -ETIMEDOUT       The deadline passed.
 *   -ECANCELED       The task is cancelled.
 *   -SFIBER_ENOTASK  The caller is not a task.
 */
SFIBER_API int sfiber_open(const char *path, int flags, mode_t mode, sfiber_time deadline);

/**
 * sfiber_sendfile - send part of a file to a descriptor
 *
 * Sends `len` bytes of the file `in_fd` to `out_fd`, from `*offset`, which it advances, or from the
 * file's position if `offset` is NULL. It stops early at the end of the file, and otherwise as
 * sfiber_write() does: unlike sendfile(2) it sends all to any kind of descriptor, leaves a reset
 * behind its count for the next call, and never raises SIGPIPE. On a stream it queues with the
 * other writers. The file is read on the runtime's pool. Nothing is copied through the process if
 * `out_fd` is a socket in non-blocking mode, as those from sfiber_accept() and sfiber_dial() are.
 *
 * Returns: The number of bytes sent, 0 at the end of the file, or a negative errno value: one of
 * those below or of sfiber_write().
 *
 * Errors:
 *   -EINVAL  `*offset` is negative.
 *   -ESPIPE  `in_fd` is a pipe, a socket or a terminal.
 */
SFIBER_API ssize_t sfiber_sendfile(int out_fd, int in_fd, off_t *offset, size_t len,
                                   sfiber_time deadline);

/**
 * sfiber_close - close a descriptor and wake the tasks that wait on it
 *
 * Every call that is waiting on `fd`, on any worker, fails with -EBADF, and none of them touches
 * the next descriptor to get the same number. When it returns the descriptor is closed, and a
 * listener's port free, unless the runtime's pool is inside a transfer on `fd`: it is then closed
 * as that ends. Any thread may call this, and so may a cancelled task.
 *
 * Returns: 0, or a negative errno value: the one below or one of close(2).
 *
 * Errors:
 *   -EBADF  `fd` is not open.
 */
SFIBER_API int sfiber_close(int fd);

/**
 * sfiber_forget - drop what the runtime knows about a descriptor
 *
 * Does all that sfiber_close() does except close `fd`. Call it before other code closes or replaces
 * a descriptor that tasks have used. Once it has returned, no call that began earlier touches the
 * number. For that it blocks the calling thread while the runtime's pool is inside a transfer on
 * `fd`. A call that begins later uses `fd` as usual. Any thread may call this.
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -EBADF  `fd` is negative.
 */
SFIBER_API int sfiber_forget(int fd);

/**
 * sfiber_wait_fd - wait until a descriptor is ready
 *
 * `events` holds the bits of poll(2), such as POLLIN and POLLOUT. The answer is what poll(2) says
 * at that moment, so a library that does its own non-blocking reads and writes need not drain `fd`
 * first, and may close it with close(2) between waits.
 *
 * An event that polling uses up, such as a change of /proc/self/mountinfo, is not lost. For that,
 * files of /proc and of cgroups, and performance counters, are asked at intervals of up to 100 ms.
 *
 * Returns: The events that are ready, which may include POLLERR and POLLHUP, or a negative errno
 * value.
 *
 * Errors:
 *   -ETIMEDOUT       The deadline passed.
 *   -ECANCELED       The task is cancelled.
 *   -EBADF           `fd` is not open, or was closed meanwhile.
 *   -ENOMEM          There is no memory to watch `fd`.
 *   -ENOSPC          The limit fs.epoll.max_user_watches is reached.
 *   -SFIBER_ENOTASK  The caller is not a task.
 */
SFIBER_API int sfiber_wait_fd(int fd, short events, sfiber_time deadline);

/**
 * sfiber_poll - wait until one of several descriptors is ready
 *
 * Like poll(2), with the guarantees of sfiber_wait_fd(). An entry with a negative `fd` is ignored.
 * One that is not open, or is closed meanwhile, reports POLLNVAL.
 *
 * Returns: The number of entries whose `revents` is not 0, which is at least 1, or a negative errno
 * value.
 *
 * Errors:
 *   -ETIMEDOUT       The deadline passed.
 *   -ECANCELED       The task is cancelled.
 *   -EINVAL          `count` is above RLIMIT_NOFILE, or `fds` is NULL and `count` is not 0.
 *   -ENOMEM          There is no memory to watch the descriptors.
 *   -ENOSPC          The limit fs.epoll.max_user_watches is reached.
 *   -SFIBER_ENOTASK  The caller is not a task.
 */
SFIBER_API int sfiber_poll(struct pollfd *fds, nfds_t count, sfiber_time deadline);

SFIBER_END_DECLS

#endif

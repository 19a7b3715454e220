/* The library's own calls against libc's. A socket's timeout becomes the deadline. */
#include <netinet/tcp.h>

#include "io/differential/differential.h"
#include "io/helpers.h"

static sfiber_time deadline_of(int fd, int option)
{
    struct timeval timeout = {0};
    getsockopt(fd, SOL_SOCKET, option, &timeout, &(socklen_t){sizeof timeout});
    int64_t microseconds = timeout.tv_sec * 1000000 + timeout.tv_usec;
    return microseconds ? sfiber_after_ns(microseconds * 1000) : SFIBER_NEVER;
}

static ssize_t as_libc(ssize_t result)
{
    if (result >= 0)
        return result;
    errno = result == -ETIMEDOUT ? EAGAIN : (int)-result;
    return -1;
}

#define READS(call, fd, ...) as_libc(call(fd, __VA_ARGS__, deadline_of(fd, SO_RCVTIMEO)))
#define WRITES(call, fd, ...) as_libc(call(fd, __VA_ARGS__, deadline_of(fd, SO_SNDTIMEO)))

static ssize_t our_read(int fd, void *buf, size_t len)
{
    return READS(sfiber_read, fd, buf, len);
}

static ssize_t our_readv(int fd, const struct iovec *iov, int count)
{
    return READS(sfiber_readv, fd, iov, count);
}

static ssize_t our_pread(int fd, void *buf, size_t len, off_t offset)
{
    return READS(sfiber_pread, fd, buf, len, offset);
}

static ssize_t our_recv(int fd, void *buf, size_t len, int flags)
{
    return READS(sfiber_recv, fd, buf, len, flags);
}

static ssize_t our_recvfrom(int fd, void *buf, size_t len, int flags, struct sockaddr *addr,
                            socklen_t *addr_len)
{
    return READS(sfiber_recvfrom, fd, buf, len, flags, addr, addr_len);
}

static ssize_t our_recvmsg(int fd, struct msghdr *msg, int flags)
{
    return READS(sfiber_recvmsg, fd, msg, flags);
}

static ssize_t our_write(int fd, const void *buf, size_t len)
{
    return WRITES(sfiber_write, fd, buf, len);
}

static ssize_t our_writev(int fd, const struct iovec *iov, int count)
{
    return WRITES(sfiber_writev, fd, iov, count);
}

static ssize_t our_pwrite(int fd, const void *buf, size_t len, off_t offset)
{
    return WRITES(sfiber_pwrite, fd, buf, len, offset);
}

static ssize_t our_send(int fd, const void *buf, size_t len, int flags)
{
    return WRITES(sfiber_send, fd, buf, len, flags);
}

static ssize_t our_sendto(int fd, const void *buf, size_t len, int flags,
                          const struct sockaddr *addr, socklen_t addr_len)
{
    return WRITES(sfiber_sendto, fd, buf, len, flags, addr, addr_len);
}

static ssize_t our_sendmsg(int fd, const struct msghdr *msg, int flags)
{
    return WRITES(sfiber_sendmsg, fd, msg, flags);
}

/* The socket's mode chooses between the two ways of sending. */
static ssize_t our_sendfile(int out_fd, int in_fd, off_t *offset, size_t len)
{
    fcntl(out_fd, F_SETFL, *offset % 2 ? O_NONBLOCK : 0);
    return WRITES(sfiber_sendfile, out_fd, in_fd, offset, len);
}

static int our_poll(struct pollfd *fds, nfds_t count, int timeout_ms)
{
    int ready =
        sfiber_poll(fds, count, timeout_ms < 0 ? SFIBER_NEVER : sfiber_after_ms(timeout_ms));
    return ready == -ETIMEDOUT ? 0 : (int)as_libc(ready);
}

static int our_close(int fd)
{
    return (int)as_libc(sfiber_close(fd));
}

static int our_accept(int fd, struct sockaddr *addr, socklen_t *addr_len)
{
    return (int)READS(sfiber_accept, fd, addr, addr_len);
}

/* libc has three names for a connect that times out. */
static int our_connect(int fd, const struct sockaddr *addr, socklen_t addr_len)
{
    struct tcp_info before = {0};
    getsockopt(fd, IPPROTO_TCP, TCP_INFO, &before, &(socklen_t){sizeof before});
    int result = sfiber_connect(fd, addr, addr_len, deadline_of(fd, SO_SNDTIMEO));
    if (result == -ETIMEDOUT && addr->sa_family != AF_UNIX)
        result = before.tcpi_state == TCP_SYN_SENT ? -EALREADY : -EINPROGRESS;
    return (int)as_libc(result);
}

static const struct calls our_calls = {
    .read = our_read,
    .readv = our_readv,
    .pread = our_pread,
    .recv = our_recv,
    .recvfrom = our_recvfrom,
    .recvmsg = our_recvmsg,
    .write = our_write,
    .writev = our_writev,
    .pwrite = our_pwrite,
    .send = our_send,
    .sendto = our_sendto,
    .sendmsg = our_sendmsg,
    .sendfile = our_sendfile,
    .poll = our_poll,
    .close = our_close,
    .accept = our_accept,
    .connect = our_connect,
};

START_TEST(every_result_is_libcs)
{
    const char *difference = compare_with_libc(&our_calls, _i);
    ck_assert_msg(!difference, "%s", difference);
}
END_TEST

static ssize_t recv_without_peeking(int fd, void *buf, size_t len, int flags)
{
    return our_recv(fd, buf, len, flags & ~MSG_PEEK);
}

static ssize_t read_without_waiting(int fd, void *buf, size_t len)
{
    return as_libc(sfiber_read(fd, buf, len, SFIBER_NOW));
}

static ssize_t late_if_it_waited(bool waited, ssize_t result)
{
    if (waited && result > 0)
        sfiber_sleep_until(sfiber_after_ms(50));
    return result;
}

static ssize_t read_that_wakes_late(int fd, void *buf, size_t len)
{
    bool waits = sfiber_wait_fd(fd, POLLIN, SFIBER_NOW) == -ETIMEDOUT;
    return late_if_it_waited(waits, our_read(fd, buf, len));
}

static ssize_t write_that_wakes_late(int fd, const void *buf, size_t len)
{
    bool waits = sfiber_wait_fd(fd, POLLOUT, SFIBER_NOW) == -ETIMEDOUT;
    return late_if_it_waited(waits, our_write(fd, buf, len));
}

/* The late ones run on TCP, to show that its habits are no excuse for them. */
START_TEST(a_wrong_call_is_found_out)
{
    struct calls wrong = our_calls;
    if (_i == 0)
        wrong.read = read_without_waiting;
    else if (_i == 1)
        wrong.recv = recv_without_peeking;
    else if (_i == 2)
        wrong.read = read_that_wakes_late;
    else
        wrong.write = write_that_wakes_late;
    setenv("SFIBER_DIFFERENTIAL_SCRIPTS", "200", true);
    ck_assert_ptr_nonnull(compare_with_libc(&wrong, _i < 2 ? MEDIUM_UNIX_STREAM : MEDIUM_TCP));
}
END_TEST

void add_tests(TCase *tests)
{
    /* A long run has no bound, and the director gives up on a call that never returns. */
    tcase_set_timeout(tests, 0);
    if (!skipped_for_socket_timeouts(every_result_is_libcs))
        tcase_add_loop_test(tests, every_result_is_libcs, 0, MEDIA);
    if (!skipped_for_socket_timeouts(a_wrong_call_is_found_out))
        tcase_add_loop_test(tests, a_wrong_call_is_found_out, 0, 4);
}

/* Making and taking connections. */
#include <errno.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/eventfd.h>
#include <sys/stat.h>
#include <unistd.h>

#include "hooks/claim.h"
#include "hooks/interrupt.h"
#include "hooks/libc.h"
#include "hooks/socket.h"
#include "sched/clock.h"
#include "sfiber/io.h"
#include "sfiber/net.h"
#include "sfiber/task.h"

#define FIRST_PATIENCE (2 * SF_MILLISECOND)
#define LONGEST_PATIENCE SF_SECOND
#define RECALL_PAUSE (200 * SF_MICROSECOND)

static ino_t inode_of(int fd)
{
    struct stat status;
    return fstat(fd, &status) == 0 ? status.st_ino : 0;
}

/* What connect() says when SO_SNDTIMEO runs out. */
static int timeout_error_of(int fd)
{
    struct tcp_info info = {0};
    if (sf_hooked_socket_option(fd, SO_DOMAIN) == AF_UNIX)
        return -EAGAIN;
    getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &(socklen_t){sizeof info});
    return info.tcpi_state == TCP_SYN_SENT ? -EALREADY : -EINPROGRESS;
}

SF_HOOK(int, connect, int fd, const struct sockaddr *to, socklen_t len)
{
    struct sf_hooked_call call;
    if (!to || sf_hooked_prepare_io(&call, fd, POLLOUT) != SF_BLOCKING_SOCKET)
        return SF_LIBC(connect)(fd, to, len);
    sfiber_time limit = sf_hooked_enter(&call);
    int at_timeout = timeout_error_of(fd);
    int result = sfiber_connect(fd, to, len, limit);
    return (int)sf_hooked_leave(&call, result, at_timeout);
}
SF_HOOK_ALIAS(__connect, connect)

/*
 * Another process or thread may take the connection that poll() saw, and accept() would then block.
 * So it runs on the pool, and is recalled if it does not return soon: left there it would keep the
 * port bound, and be deaf to a close or a cancel.
 */
struct acceptance {
    struct sf_claim claim; /* the pool accepts on its duplicate */
    struct sockaddr *peer;
    socklen_t *len;
    int flags;
    int result;           /* the descriptor, or a negative errno value */
    _Atomic pid_t thread; /* 0 until it has started */
    atomic_bool given_up; /* the pool has done with it, after the task stopped waiting */
};

static void accept_on(int listener, struct acceptance *job)
{
    long fd = syscall(SYS_accept4, listener, job->peer, job->len, job->flags);
    job->result = fd < 0 ? -errno : (int)fd;
}

static void *accept_on_pool(void *arg)
{
    struct acceptance *job = arg;
    job->thread = gettid();
    accept_on(job->claim.duplicate, job);
    return NULL;
}

static void note_given_up(void *arg, void *unused)
{
    (void)unused;
    ((struct acceptance *)arg)->given_up = true;
}

/* The signal makes the kernel start accept() again, and the number is then no socket. */
static void recall(struct acceptance *job)
{
    sfiber_shield_begin();
    for (bool replaced = false; !job->given_up; sfiber_sleep_until(sfiber_after_ns(RECALL_PAUSE))) {
        struct pollfd listener = {.fd = job->claim.duplicate, .events = POLLIN};
        /* While a connection is there the thread is only slow. */
        int other = replaced || poll(&listener, 1, 0) ? -1 : eventfd(0, EFD_CLOEXEC);
        if (other >= 0) {
            replaced = syscall(SYS_dup3, other, listener.fd, O_CLOEXEC) >= 0;
            syscall(SYS_close, other);
        }
        if (replaced && job->thread)
            sf_interrupt_thread(job->thread);
    }
    sfiber_shield_end();
}

/* Returns -EAGAIN if it got no connection. One that it got is returned, even with a cancel. */
static int try_accept(struct acceptance *job, int fd, sfiber_time patience)
{
    int err = sf_claim_duplicate(&job->claim, fd);
    if (sf_check_owner(fd, &job->claim.owner))
        return -EBADF;
    /* The last free number is the connection's, so the worker has to run the risk. */
    if (err == -EMFILE) {
        accept_on(fd, job);
        return job->result;
    }
    if (err)
        return err;
    err = sfiber_hook_call_(accept_on_pool, job, note_given_up, sfiber_after_ns(patience));
    if (err)
        recall(job);
    if (job->thread && job->result != -ENOTSOCK && job->result != -EINTR)
        return job->result;
    return !err || err == -ETIMEDOUT ? -EAGAIN : err;
}

static int await_connection(int fd, struct sockaddr *peer, socklen_t *len, int flags,
                            sfiber_time limit)
{
    struct sf_claim claim = {.inode = inode_of(fd), .event = POLLIN};
    int err = sf_check_owner(fd, &claim.owner);
    if (err)
        return err;
    for (sfiber_time patience = FIRST_PATIENCE;;) {
        struct acceptance job = {.claim = claim, .peer = peer, .len = len, .flags = flags};
        int result = sf_claim_when_ready(&job.claim, fd, limit);
        if (result)
            return result;
        result = try_accept(&job, fd, patience);
        sf_claim_release(&job.claim);
        if (result != -EAGAIN)
            return result;
        /* The pool had no thread for it in time. */
        if (!job.thread && patience >= LONGEST_PATIENCE && sfiber_now() >= limit)
            return -ETIMEDOUT;
        if (!job.thread && patience < LONGEST_PATIENCE)
            patience *= 2;
    }
}

SF_HOOK(int, accept4, int fd, struct sockaddr *peer, socklen_t *len, int flags)
{
    struct sf_hooked_call call;
    if ((peer && !len) || (flags & ~(SOCK_NONBLOCK | SOCK_CLOEXEC)) ||
        sf_hooked_prepare_io(&call, fd, POLLIN) != SF_BLOCKING_SOCKET ||
        sf_hooked_socket_option(fd, SO_ACCEPTCONN) != 1)
        return SF_LIBC(accept4)(fd, peer, len, flags);
    int result = await_connection(fd, peer, len, flags, sf_hooked_enter(&call));
    return (int)sf_hooked_leave(&call, result, -EAGAIN);
}

SF_HOOK(int, accept, int fd, struct sockaddr *peer, socklen_t *len)
{
    return sf_is_unheld_task() ? sf_hook_accept4(fd, peer, len, 0) : SF_LIBC(accept)(fd, peer, len);
}

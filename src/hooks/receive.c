#include "hooks/receive.h"

#include <errno.h>
#include <netinet/in.h>
#include <sys/ioctl.h>

#include "hooks/socket.h"
#include "hooks/vector.h"
#include "sfiber/io.h"
#include "sfiber/net.h"

/* A receive from a stream that needs more than one byte: for MSG_WAITALL or SO_RCVLOWAT. */
struct gathering {
    int fd, flags;
    uint64_t owner;
    struct msghdr *message;
    size_t control_room;
    size_t done, target;
    bool has_sender;
    struct ucred sender;
};

static bool find_control(struct msghdr *message, int type, void *data, size_t size)
{
    for (struct cmsghdr *part = CMSG_FIRSTHDR(message); part; part = CMSG_NXTHDR(message, part)) {
        if (part->cmsg_level == SOL_SOCKET && part->cmsg_type == type &&
            part->cmsg_len >= CMSG_LEN(size)) {
            memcpy(data, CMSG_DATA(part), size);
            return true;
        }
    }
    return false;
}

/* Returns whether the next bytes come with credentials, which SO_PASSCRED asks for. */
static bool peek_at_sender(int fd, struct ucred *sender)
{
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof *sender)];
    struct msghdr next = {.msg_control = control, .msg_controllen = sizeof control};
    return recvmsg(fd, &next, MSG_PEEK | MSG_DONTWAIT) == 0 &&
           find_control(&next, SCM_CREDENTIALS, sender, sizeof *sender);
}

/* Descriptors end a read, also when there was no room for them. Credentials do not. */
static bool brought_descriptors(const struct gathering *call)
{
    int first;
    return find_control(call->message, SCM_RIGHTS, &first, sizeof first) ||
           ((call->message->msg_flags & MSG_CTRUNC) &&
            sf_hooked_socket_option(call->fd, SO_DOMAIN) == AF_UNIX &&
            sf_hooked_socket_option(call->fd, SO_PASSCRED) != 1);
}

/* A read stops at urgent data, and before another sender's bytes. An error is the next call's. */
static bool can_go_on(const struct gathering *call, int events)
{
    int queued = 0;
    struct ucred next;
    if (sockatmark(call->fd) == 1)
        return false;
    if (ioctl(call->fd, FIONREAD, &queued) == 0 && !queued)
        return !(events & (POLLRDHUP | POLLHUP));
    return !call->has_sender || !peek_at_sender(call->fd, &next) ||
           memcmp(&next, &call->sender, sizeof next) == 0;
}

static ssize_t take_piece(struct gathering *call, struct sf_vector *vector, int flags,
                          sfiber_time limit)
{
    struct msghdr *message = call->message;
    struct msghdr piece = {.msg_name = call->done ? NULL : message->msg_name,
                           .msg_namelen = call->done ? 0 : message->msg_namelen,
                           .msg_iov = vector->rest,
                           .msg_iovlen = vector->count,
                           .msg_control = message->msg_control,
                           .msg_controllen = call->control_room};
    int err = sf_check_owner(call->fd, &call->owner);
    ssize_t got = err ? err : sfiber_recvmsg(call->fd, &piece, call->flags | flags, limit);
    if (got < 0 || (!got && call->done))
        return got;
    if (!call->done) {
        message->msg_namelen = piece.msg_namelen;
        call->has_sender =
            find_control(&piece, SCM_CREDENTIALS, &call->sender, sizeof call->sender);
    }
    message->msg_controllen = piece.msg_controllen;
    message->msg_flags = piece.msg_flags;
    call->done += (size_t)got;
    sf_vector_drop(vector, (size_t)got);
    return got;
}

static bool is_complete(const struct gathering *call, ssize_t got)
{
    return got != -EAGAIN && (got <= 0 || call->done >= call->target || brought_descriptors(call));
}

/*
 * It waits as poll() does, which follows SO_RCVLOWAT just where the kernel's own wait does. But
 * poll() also counts what a read cannot take: bytes that a peek has passed over, an urgent byte, a
 * notice in the error queue. Then the waiting is left to sfiber_recvmsg().
 */
static ssize_t gather(struct gathering *call, struct sf_vector *vector, sfiber_time limit)
{
    bool polls = !(call->flags & MSG_PEEK);
    for (int events = 0;;) {
        ssize_t got = take_piece(call, vector, polls ? MSG_DONTWAIT : 0, limit);
        if (is_complete(call, got))
            return got;
        if (polls && events == -ETIMEDOUT)
            return events;
        if (call->done && sockatmark(call->fd) == 1)
            return 0;
        if (got == -EAGAIN && (events & (POLLERR | POLLPRI)))
            polls = false;
        events = sfiber_wait_fd(call->fd, POLLIN | POLLPRI | POLLRDHUP, polls ? limit : SFIBER_NOW);
        if (events < 0 && events != -ETIMEDOUT)
            return events;
        if (call->done && !can_go_on(call, events < 0 ? 0 : events))
            return 0;
    }
}

static ssize_t receive_at_least(int fd, struct msghdr *message, int flags, size_t target,
                                sfiber_time limit)
{
    struct gathering call = {.fd = fd,
                             .flags = flags & ~MSG_WAITALL,
                             .message = message,
                             .control_room = message->msg_controllen,
                             .target = target};
    struct sf_vector vector;
    if (!sf_vector_copy(&vector, message->msg_iov, message->msg_iovlen))
        return -ENOMEM;
    ssize_t result = gather(&call, &vector, limit);
    free(vector.heap);
    return call.done ? (ssize_t)call.done : result;
}

/* Not sfiber_recvmsg(), which would stop at control data such as a timestamp. */
static ssize_t peek_at_all(int fd, const struct msghdr *message, int flags, size_t size,
                           sfiber_time limit)
{
    bool is_single = message->msg_iovlen == 1;
    void *room = is_single ? message->msg_iov->iov_base : malloc(size);
    ssize_t got = room ? sfiber_recv(fd, room, size, flags, limit) : -ENOMEM;
    if (!is_single)
        free(room);
    return got;
}

/* A peek with no offset starts from the first byte each time. */
static ssize_t peek_at_least(int fd, struct msghdr *message, int flags, size_t target,
                             sfiber_time limit)
{
    int queued = 0;
    ssize_t waited = 0;
    if (flags & MSG_WAITALL)
        waited = peek_at_all(fd, message, flags, target, limit);
    else if (ioctl(fd, FIONREAD, &queued) == 0 && (size_t)queued < target)
        waited = sfiber_wait_fd(fd, POLLIN | POLLPRI, limit);
    if (waited < 0 && (waited != -ETIMEDOUT || (flags & MSG_WAITALL)))
        return waited;
    return sfiber_recvmsg(fd, message, flags & ~MSG_WAITALL, limit);
}

/* These never wait in sfiber, but some sockets ignore them and do an ordinary receive. */
static int without_ignored_flags(int fd, int flags)
{
    if ((flags & MSG_OOB) && sf_hooked_socket_option(fd, SO_PROTOCOL) == IPPROTO_UDP)
        flags &= ~MSG_OOB;
    int family = flags & MSG_ERRQUEUE ? sf_hooked_socket_option(fd, SO_DOMAIN) : AF_UNSPEC;
    return family == AF_UNIX || family == AF_NETLINK ? flags & ~MSG_ERRQUEUE : flags;
}

ssize_t sf_receive_as_libc(int fd, struct msghdr *message, int flags, sfiber_time limit)
{
    flags = without_ignored_flags(fd, flags);
    size_t size = (size_t)sf_size_of_buffers(message->msg_iov, message->msg_iovlen);
    size_t target = flags & MSG_WAITALL
                        ? size
                        : sf_clamp((size_t)sf_hooked_socket_option(fd, SO_RCVLOWAT), 0, size);
    if (target <= 1 || (flags & (MSG_OOB | MSG_ERRQUEUE)) ||
        sf_hooked_socket_option(fd, SO_TYPE) != SOCK_STREAM)
        return sfiber_recvmsg(fd, message, flags, limit);
    /* A peek at a Unix stream is content with one byte. */
    if ((flags & MSG_PEEK) && sf_hooked_socket_option(fd, SO_DOMAIN) == AF_UNIX)
        return sfiber_recvmsg(fd, message, flags & ~MSG_WAITALL, limit);
    if ((flags & MSG_PEEK) && sf_hooked_socket_option(fd, SO_PEEK_OFF) < 0)
        return peek_at_least(fd, message, flags, target, limit);
    return receive_at_least(fd, message, flags, target, limit);
}

ssize_t sf_read_socket_as_libc(int fd, const struct iovec *iov, int count, sfiber_time limit)
{
    if (sf_hooked_socket_option(fd, SO_RCVLOWAT) <= 1)
        return sfiber_readv(fd, iov, count, limit);
    struct msghdr message = {.msg_iov = (struct iovec *)iov, .msg_iovlen = (size_t)count};
    return sf_receive_as_libc(fd, &message, 0, limit);
}

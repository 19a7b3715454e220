/* The recv and send families. */
#include "hooks/socket.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <netinet/in.h>
#include <signal.h>
#include <string.h>

#include "hooks/libc.h"
#include "hooks/receive.h"
#include "hooks/vector.h"
#include "sfiber/io.h"
#include "sfiber/net.h"

int sf_hooked_socket_option(int fd, int name)
{
    int value = -1;
    getsockopt(fd, SOL_SOCKET, name, &value, &(socklen_t){sizeof value});
    return value;
}

ssize_t sf_hooked_leave_send(struct sf_hooked_call *call, int fd, int flags, ssize_t result)
{
    if (result == -EPIPE && !(flags & MSG_NOSIGNAL) &&
        sf_hooked_socket_option(fd, SO_TYPE) == SOCK_STREAM)
        raise(SIGPIPE);
    return sf_hooked_leave(call, result, -EAGAIN);
}

static bool prepare_socket(struct sf_hooked_call *call, int fd, short event, int flags)
{
    return !(flags & MSG_DONTWAIT) && sf_hooked_prepare_io(call, fd, event) == SF_BLOCKING_SOCKET;
}

/* -1 for one that libc refuses at once. */
static ssize_t size_of_message(const struct msghdr *message)
{
    return message ? sf_size_of_buffers(message->msg_iov, message->msg_iovlen) : -1;
}

/* sfiber makes every descriptor that it receives close-on-exec. */
static void keep_across_exec(struct msghdr *message)
{
    for (struct cmsghdr *part = CMSG_FIRSTHDR(message); part; part = CMSG_NXTHDR(message, part)) {
        if (part->cmsg_level != SOL_SOCKET || part->cmsg_type != SCM_RIGHTS)
            continue;
        for (size_t at = 0; CMSG_LEN(at + sizeof(int)) <= part->cmsg_len; at += sizeof(int)) {
            int fd;
            memcpy(&fd, CMSG_DATA(part) + at, sizeof fd);
            fcntl(fd, F_SETFD, 0);
        }
    }
}

static ssize_t receive(struct sf_hooked_call *call, int fd, struct msghdr *message, int flags)
{
    ssize_t result = sf_receive_as_libc(fd, message, flags, sf_hooked_enter(call));
    /* With no room for a byte, TCP takes the end of its wait for success. */
    bool succeeds = result == -ETIMEDOUT && !size_of_message(message) &&
                    sf_hooked_socket_option(fd, SO_PROTOCOL) == IPPROTO_TCP;
    if (succeeds)
        *message = (struct msghdr){.msg_name = message->msg_name,
                                   .msg_iov = message->msg_iov,
                                   .msg_iovlen = message->msg_iovlen,
                                   .msg_control = message->msg_control};
    if (result >= 0 && (flags & MSG_CMSG_CLOEXEC))
        message->msg_flags |= MSG_CMSG_CLOEXEC;
    else if (result >= 0)
        keep_across_exec(message);
    return sf_hooked_leave(call, result, succeeds ? 0 : -EAGAIN);
}

SF_HOOK(ssize_t, recvmsg, int fd, struct msghdr *message, int flags)
{
    struct sf_hooked_call call;
    if (!prepare_socket(&call, fd, POLLIN, flags) || size_of_message(message) < 0)
        return SF_LIBC(recvmsg)(fd, message, flags);
    return receive(&call, fd, message, flags);
}

SF_HOOK(ssize_t, recvfrom, int fd, void *buf, size_t len, int flags, struct sockaddr *from,
        socklen_t *from_len)
{
    struct sf_hooked_call call;
    if (!prepare_socket(&call, fd, POLLIN, flags))
        return SF_LIBC(recvfrom)(fd, buf, len, flags, from, from_len);
    bool asks_who = from && from_len;
    struct msghdr message = {.msg_name = asks_who ? from : NULL,
                             .msg_namelen = asks_who ? *from_len : 0,
                             .msg_iov = &(struct iovec){buf, sf_clamp(len, 0, SSIZE_MAX)},
                             .msg_iovlen = 1};
    ssize_t got = receive(&call, fd, &message, flags);
    if (got >= 0 && asks_who)
        *from_len = message.msg_namelen;
    if (got < 0 || asks_who || !from)
        return got;
    errno = EFAULT;
    return -1;
}

SF_HOOK(ssize_t, recv, int fd, void *buf, size_t len, int flags)
{
    if (flags & MSG_DONTWAIT)
        return SF_LIBC(recv)(fd, buf, len, flags);
    return sf_hook_recvfrom(fd, buf, len, flags, NULL, NULL);
}

/* With a buffer that is too small, libc's own reports it and aborts. */
SF_HOOK(ssize_t, __recv_chk, int fd, void *buf, size_t len, size_t room, int flags)
{
    return len > room ? SF_LIBC(__recv_chk)(fd, buf, len, room, flags)
                      : sf_hook_recv(fd, buf, len, flags);
}

SF_HOOK(ssize_t, __recvfrom_chk, int fd, void *buf, size_t len, size_t room, int flags,
        struct sockaddr *from, socklen_t *from_len)
{
    return len > room ? SF_LIBC(__recvfrom_chk)(fd, buf, len, room, flags, from, from_len)
                      : sf_hook_recvfrom(fd, buf, len, flags, from, from_len);
}

static ssize_t send_message(struct sf_hooked_call *call, int fd, const struct msghdr *message,
                            int flags)
{
    ssize_t result = sfiber_sendmsg(fd, message, flags, sf_hooked_enter(call));
    return sf_hooked_leave_send(call, fd, flags, result);
}

SF_HOOK(ssize_t, sendmsg, int fd, const struct msghdr *message, int flags)
{
    struct sf_hooked_call call;
    if (!prepare_socket(&call, fd, POLLOUT, flags) || size_of_message(message) < 0)
        return SF_LIBC(sendmsg)(fd, message, flags);
    return send_message(&call, fd, message, flags);
}

SF_HOOK(ssize_t, sendto, int fd, const void *buf, size_t len, int flags, const struct sockaddr *to,
        socklen_t to_len)
{
    struct sf_hooked_call call;
    if (!prepare_socket(&call, fd, POLLOUT, flags))
        return SF_LIBC(sendto)(fd, buf, len, flags, to, to_len);
    ssize_t result = sfiber_sendto(fd, buf, len, flags, to, to_len, sf_hooked_enter(&call));
    return sf_hooked_leave_send(&call, fd, flags, result);
}

SF_HOOK(ssize_t, send, int fd, const void *buf, size_t len, int flags)
{
    if (flags & MSG_DONTWAIT)
        return SF_LIBC(send)(fd, buf, len, flags);
    return sf_hook_sendto(fd, buf, len, flags, NULL, 0);
}
SF_HOOK_ALIAS(__send, send)

/* A batch that has moved a message succeeds, whatever stopped it. */
static int batch_result(const struct sf_hooked_call *call, unsigned done)
{
    if (!done)
        return -1;
    errno = call->saved_errno;
    return (int)done;
}

/* Moves one message of a batch. Returns -1 if it fails, or if `fd` was closed since the first. */
static ssize_t move_in_batch(int fd, uint64_t *owner, short event, struct msghdr *message,
                             int flags)
{
    struct sf_hooked_call call;
    bool parks = prepare_socket(&call, fd, event, flags) && size_of_message(message) >= 0;
    int err = sf_check_owner(fd, owner);
    if (err) {
        errno = -err;
        return -1;
    }
    if (event == POLLIN)
        return parks ? receive(&call, fd, message, flags) : SF_LIBC(recvmsg)(fd, message, flags);
    return parks ? send_message(&call, fd, message, flags) : SF_LIBC(sendmsg)(fd, message, flags);
}

/* As in the kernel, the timeout is looked at only after each message. */
SF_HOOK(int, recvmmsg, int fd, struct mmsghdr *messages, unsigned count, int flags,
        struct timespec *timeout)
{
    struct sf_hooked_call call;
    if (!messages || !count || (timeout && !sf_is_valid_span(timeout)) ||
        !prepare_socket(&call, fd, POLLIN, flags))
        return SF_LIBC(recvmmsg)(fd, messages, count, flags, timeout);
    sfiber_time deadline = sf_deadline_after(timeout);
    unsigned done = 0;
    uint64_t owner = 0;
    do {
        int hurry = done && (flags & MSG_WAITFORONE) ? MSG_DONTWAIT : 0;
        ssize_t got = move_in_batch(fd, &owner, POLLIN, &messages[done].msg_hdr,
                                    (flags & ~MSG_WAITFORONE) | hurry);
        if (got < 0)
            break;
        messages[done++].msg_len = (unsigned)got;
        if (timeout)
            *timeout = sf_time_left(deadline);
    } while (done < count && sfiber_now() < deadline);
    return batch_result(&call, done);
}

SF_HOOK(int, sendmmsg, int fd, struct mmsghdr *messages, unsigned count, int flags)
{
    struct sf_hooked_call call;
    if (!messages || !count || !prepare_socket(&call, fd, POLLOUT, flags))
        return SF_LIBC(sendmmsg)(fd, messages, count, flags);
    unsigned done = 0;
    uint64_t owner = 0;
    for (bool whole = true; whole && done < count && done < IOV_MAX; done++) {
        ssize_t sent = move_in_batch(fd, &owner, POLLOUT, &messages[done].msg_hdr, flags);
        if (sent < 0)
            break;
        messages[done].msg_len = (unsigned)sent;
        whole = sent == size_of_message(&messages[done].msg_hdr);
    }
    return batch_result(&call, done);
}

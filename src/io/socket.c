#include "io/socket.h"

static ssize_t send_once(const struct sf_transfer *transfer, int fd, struct msghdr *message)
{
    /* The address and the control data go with the first bytes only. */
    if (transfer->message && transfer->done == 0) {
        message->msg_name = transfer->message->msg_name;
        message->msg_namelen = transfer->message->msg_namelen;
        message->msg_control = transfer->message->msg_control;
        message->msg_controllen = transfer->message->msg_controllen;
    }
    return sf_size_result(sendmsg(fd, message, sf_socket_flags(transfer)));
}

static ssize_t receive_once(const struct sf_transfer *transfer, int fd, struct msghdr *message)
{
    /* recv(2) would use up a datagram where read(2) does nothing. */
    if (!transfer->socket_only && transfer->buffers.remaining == 0) {
        int type = sf_socket_option(fd, SO_TYPE);
        return type < 0 ? type : 0;
    }

    struct msghdr *reply = transfer->message;
    if (reply) {
        message->msg_name = transfer->done ? NULL : reply->msg_name;
        message->msg_namelen = transfer->done ? 0 : reply->msg_namelen;
        message->msg_control = reply->msg_control;
        message->msg_controllen = transfer->control_room;
    }
    ssize_t moved =
        sf_size_result(recvmsg(fd, message, sf_socket_flags(transfer) | MSG_CMSG_CLOEXEC));
    if (moved >= 0 && reply) {
        if (transfer->done == 0)
            reply->msg_namelen = message->msg_namelen;
        reply->msg_controllen = message->msg_controllen;
        reply->msg_flags = message->msg_flags & ~MSG_CMSG_CLOEXEC;
    }
    return moved;
}

ssize_t sf_socket_attempt_message(struct sf_transfer *transfer, int fd)
{
    int count;
    const struct iovec *window = sf_buffers_window(&transfer->buffers, &count);
    struct msghdr message = {.msg_iov = (struct iovec *)window, .msg_iovlen = (size_t)count};
    return transfer->writing ? send_once(transfer, fd, &message)
                             : receive_once(transfer, fd, &message);
}

bool sf_socket_wants_more(const struct sf_transfer *transfer, int fd)
{
    if (!(transfer->flags & MSG_WAITALL) ||
        (transfer->flags & (MSG_DONTWAIT | MSG_OOB | MSG_ERRQUEUE)))
        return false;
    /* A further call would overwrite the control data, or the news that some was lost. */
    const struct msghdr *reply = transfer->message;
    if (reply && (reply->msg_controllen || (reply->msg_flags & MSG_CTRUNC)))
        return false;
    return sf_socket_option(fd, SO_TYPE) == SOCK_STREAM;
}

int sf_socket_option(int fd, int name)
{
    int value = 0;
    socklen_t size = sizeof value;
    return getsockopt(fd, SOL_SOCKET, name, &value, &size) ? -errno : value;
}

/* Receiving on a socket in blocking mode, which must wait for as much as the kernel would. */
#ifndef SF_HOOKS_RECEIVE_H
#define SF_HOOKS_RECEIVE_H

#include <sys/socket.h>

#include "sfiber/clock.h"

/* sfiber_recvmsg(), less its differences from libc. The message's buffers are valid. */
ssize_t sf_receive_as_libc(int fd, struct msghdr *message, int flags, sfiber_time limit);

/* The same for sfiber_readv(), with buffers that are not empty. */
ssize_t sf_read_socket_as_libc(int fd, const struct iovec *iov, int count, sfiber_time limit);

#endif

/* Transfers on sockets, which MSG_DONTWAIT keeps from blocking whatever their mode. */
#ifndef SF_IO_SOCKET_H
#define SF_IO_SOCKET_H

#include "io/transfer.h"

/* One system call. Returns the bytes moved, -EAGAIN, -ENOTSOCK or another errno value. */
ssize_t sf_socket_attempt(struct sf_transfer *transfer, int fd);

/* Whether that call, which moved `moved` bytes, had room for more. */
bool sf_socket_fell_short(const struct sf_transfer *transfer, ssize_t moved);

/* Whether a read that has some bytes must go on, because of MSG_WAITALL. */
bool sf_socket_wants_more(const struct sf_transfer *transfer, int fd);

/* The value of an integer option of level SOL_SOCKET, or a negative errno value. */
int sf_socket_option(int fd, int name);

#endif

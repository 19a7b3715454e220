/* Transfers on pipes, terminals and other devices, whose blocking mode is not ours to keep. */
#ifndef SF_IO_STREAM_H
#define SF_IO_STREAM_H

#include "io/transfer.h"

/* Moves what it can without blocking or raising SIGPIPE. Returns the bytes moved, -EAGAIN or
 * another errno value. */
ssize_t sf_stream_attempt(const struct sf_transfer *transfer, int fd);

/* In the child of a fork, where another thread may have been inside an attempt. */
void sf_stream_after_fork(void);

#endif

/* Reading and writing a pipe in blocking mode, without ever changing that mode. */
#ifndef SF_HOOKS_PIPE_H
#define SF_HOOKS_PIPE_H

#include <sys/uio.h>

#include "hooks/call.h"

/* As readv() for POLLIN and writev() for POLLOUT, on buffers that are valid and not empty. */
ssize_t sf_pipe_transfer(struct sf_hooked_call *call, int fd, short event, const struct iovec *iov,
                         int count);

#endif

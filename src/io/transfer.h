/* The one loop under every call that reads or writes. */
#ifndef SF_IO_TRANSFER_H
#define SF_IO_TRANSFER_H

#include <stdbool.h>
#include <sys/socket.h>

#include "io/buffers.h"
#include "io/descriptor.h"
#include "sfiber/clock.h"

struct sf_transfer {
    bool writing;
    bool positioned;           /* at `offset`, not at the file's position */
    bool socket_only;          /* -ENOTSOCK is the answer for other kinds */
    int flags;                 /* of recv(2) or send(2) */
    off_t offset;              /* where the first byte is, if positioned */
    struct msghdr *message;    /* address and control data, or NULL; its buffers are ignored */
    size_t control_room;       /* the size of its control buffer, which a read overwrites */
    struct sf_buffers buffers; /* what is left to do */
    size_t done;               /* bytes moved so far */
};

/* Returns the bytes moved or, if there were none, 0 or a negative errno value. */
ssize_t sf_transfer_run(struct sf_transfer *transfer, const struct sf_handle *handle,
                        const struct iovec *iov, size_t count, sfiber_time deadline);

/* The same, for whatever has the number `fd` now. */
ssize_t sf_transfer_on(struct sf_transfer *transfer, int fd, const struct iovec *iov, size_t count,
                       sfiber_time deadline);

static inline void sf_transfer_advance(struct sf_transfer *transfer, size_t bytes)
{
    transfer->done += bytes;
    sf_buffers_advance(&transfer->buffers, bytes);
}

#endif

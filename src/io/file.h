/* Transfers on files, which are always "ready" and yet block: they go through the pool. */
#ifndef SF_IO_FILE_H
#define SF_IO_FILE_H

#include "io/transfer.h"

struct sf_file_status {
    bool stream; /* not a regular file, a folder or a disk */
    bool regular;
    off_t size; /* of a regular file */
};

/* Never waits for a file server. Returns 0, or a negative errno value. */
int sf_file_status(int fd, struct sf_file_status *status);

/* Does the whole transfer. Returns 0, or the negative errno value that stopped it. */
int sf_file_transfer(struct sf_transfer *transfer, const struct sf_handle *handle,
                     sfiber_time deadline);

#endif

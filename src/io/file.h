/*
 * Transfers on files, which are always "ready" and yet block: they go through the pool. Each takes
 * its range of the file in one system call, so it is as whole as libc's against all who share the
 * position, through a duplicate or in another process too.
 */
#ifndef SF_IO_FILE_H
#define SF_IO_FILE_H

#include "io/kernel.h"
#include "io/table.h"
#include "io/transfer.h"
#include "sfiber/clock.h"

/* Does a whole read from the page cache, through a pinned handle. Returns the bytes read, -EAGAIN
 * with nothing taken, or another errno value. */
ssize_t sf_file_read_cached(const struct sf_transfer *transfer, const struct sf_handle *handle,
                            const struct sf_file_status *status);

/* Does the whole transfer on the pool. Returns 0, or the negative errno value that stopped it. */
int sf_file_transfer(struct sf_transfer *transfer, const struct sf_handle *handle,
                     sfiber_time deadline);

#endif

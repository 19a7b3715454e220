#include "io/file.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "io/result.h"
#include "sched/wait.h"
#include "sfiber/blocking.h"

/* Copying more than this would keep the worker from its other tasks for too long. */
#define CACHED_READ_MAX (256 * 1024)

struct file_job {
    struct sf_transfer *transfer;
    const struct sf_handle *handle;
    int error;
};

static void describe(struct sf_file_status *status, mode_t mode, off_t size)
{
    status->regular = S_ISREG(mode);
    status->stream = !S_ISREG(mode) && !S_ISDIR(mode) && !S_ISBLK(mode);
    status->size = size;
}

int sf_file_status(int fd, struct sf_file_status *status)
{
    struct statx cached;
    if (statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_TYPE | STATX_SIZE, &cached) == 0) {
        describe(status, cached.stx_mode, (off_t)cached.stx_size);
        return 0;
    }
    /* Some sandboxes have no statx. */
    struct stat fresh;
    int err = sf_result(fstat(fd, &fresh));
    if (!err)
        describe(status, fresh.st_mode, fresh.st_size);
    return err;
}

/* For preadv2() and pwritev2(), to which -1 means the file's position. */
static off_t next_offset(const struct sf_transfer *transfer)
{
    return transfer->positioned ? transfer->offset + (off_t)transfer->done : -1;
}

static ssize_t move_once(struct sf_transfer *transfer, int fd, int flags)
{
    int count;
    const struct iovec *iov = sf_buffers_window(&transfer->buffers, &count);
    off_t offset = next_offset(transfer);
    ssize_t moved = sf_size_result(transfer->writing ? pwritev2(fd, iov, count, offset, flags)
                                                     : preadv2(fd, iov, count, offset, flags));
    if (moved > 0)
        sf_transfer_advance(transfer, (size_t)moved);
    return moved;
}

/* Takes what the page cache has. Returns whether that completes the read. */
static bool read_cached(struct sf_transfer *transfer, int fd)
{
    struct sf_file_status status;
    if (sf_file_status(fd, &status) || !status.regular)
        return false;
    if (transfer->buffers.remaining > CACHED_READ_MAX && status.size > CACHED_READ_MAX)
        return false;
    /* With O_DIRECT, RWF_NOWAIT still waits for the disk. */
    if ((fcntl(fd, F_GETFL) & O_DIRECT) || move_once(transfer, fd, RWF_NOWAIT) < 0)
        return false;
    if (transfer->buffers.remaining == 0)
        return true;
    return (transfer->positioned ? next_offset(transfer) : lseek(fd, 0, SEEK_CUR)) >= status.size;
}

static void *move_on_pool(void *arg)
{
    struct file_job *job = arg;
    struct sf_transfer *transfer = job->transfer;
    job->error = sf_handle_pin(job->handle);
    if (job->error)
        return NULL;

    /* A read goes on only where it was given the rest of one buffer, and filled that. */
    ssize_t moved;
    bool go_on;
    do {
        size_t rest = transfer->buffers.rest.iov_len;
        moved = move_once(transfer, job->handle->fd, 0);
        go_on = moved > 0 && (transfer->writing || (size_t)moved == rest);
    } while (moved == -EINTR || (go_on && transfer->buffers.remaining));

    sf_handle_unpin(job->handle);
    job->error = moved < 0 ? (int)moved : 0;
    return NULL;
}

int sf_file_transfer(struct sf_transfer *transfer, const struct sf_handle *handle,
                     sfiber_time deadline)
{
    int err = sf_wait_checkpoint();
    if (!err)
        err = sf_handle_pin(handle);
    if (err)
        return err;
    bool complete = !transfer->writing && read_cached(transfer, handle->fd);
    sf_handle_unpin(handle);
    if (complete)
        return 0;

    /* Never abandoned: the thread uses the caller's buffers, and a transfer must not go untold. */
    struct file_job job = {.transfer = transfer, .handle = handle};
    err = sfiber_call_blocking(move_on_pool, &job, NULL, NULL, deadline);
    return err ? err : job.error;
}

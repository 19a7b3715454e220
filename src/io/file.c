#include "io/file.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "blocking/call.h"
#include "io/descriptor.h"
#include "io/hush.h"
#include "io/result.h"

/* Copying more than this would keep the worker from its other tasks for too long. */
#define CACHED_READ_MAX (256 * 1024)

struct file_job {
    struct sf_transfer *transfer;
    const struct sf_handle *handle;
    int error;
};

static off_t next_offset(const struct sf_transfer *transfer)
{
    return transfer->positioned ? transfer->offset + (off_t)transfer->done : SF_AT_POSITION;
}

ssize_t sf_file_read_cached(const struct sf_transfer *transfer, const struct sf_handle *handle,
                            const struct sf_file_status *status)
{
    int fd = handle->fd, count;
    size_t wanted = transfer->buffers.remaining;
    if (status->type != S_IFREG || (wanted > CACHED_READ_MAX && status->size > CACHED_READ_MAX))
        return -EAGAIN;
    /* A thread of the pool may have the position locked. */
    if (!transfer->positioned && sf_peek(handle->descriptor->holds))
        return -EAGAIN;
    /* With O_DIRECT, RWF_NOWAIT still waits for the disk. */
    if (fcntl(fd, F_GETFL) & O_DIRECT)
        return -EAGAIN;

    /* At an offset, so that a read of which only a part is in memory can be dropped. */
    const struct iovec *iov = sf_buffers_window(&transfer->buffers, &count);
    off_t start = transfer->positioned ? transfer->offset : lseek(fd, 0, SEEK_CUR);
    ssize_t got = start < 0 ? -EAGAIN : sf_read_or_write_now(false, fd, iov, count, start);
    if (got < 0 || ((size_t)got < wanted && start + got < status->size))
        return -EAGAIN;
    if (transfer->positioned || got == 0)
        return got;
    /* Others may share the position, and only the kernel's own read takes a range and moves past it
     * in one step. */
    return sf_read_or_write(false, fd, iov, count, SF_AT_POSITION);
}

static ssize_t move_once(struct sf_transfer *transfer, int fd)
{
    int count;
    const struct iovec *iov = sf_buffers_window(&transfer->buffers, &count);
    ssize_t moved;
    do
        moved = sf_read_or_write(transfer->writing, fd, iov, count, next_offset(transfer));
    while (moved == -EINTR);
    if (moved > 0)
        sf_transfer_advance(transfer, (size_t)moved);
    return moved;
}

static ssize_t write_whole_transfer(struct sf_transfer *transfer, int fd)
{
    struct sf_hush hush;
    sf_hush_begin(&hush, SIGXFSZ);
    ssize_t moved;
    do
        moved = move_once(transfer, fd);
    while (moved > 0 && transfer->buffers.remaining);
    sf_hush_end(&hush, moved == -EFBIG);
    return moved;
}

static void *move_on_pool(void *arg)
{
    struct file_job *job = arg;
    struct sf_transfer *transfer = job->transfer;
    job->error = sf_handle_hold(job->handle);
    if (job->error)
        return NULL;
    int fd = job->handle->fd;
    ssize_t moved =
        transfer->writing ? write_whole_transfer(transfer, fd) : move_once(transfer, fd);
    sf_handle_release(job->handle);
    job->error = moved < 0 ? (int)moved : 0;
    return NULL;
}

int sf_file_transfer(struct sf_transfer *transfer, const struct sf_handle *handle,
                     sfiber_time deadline)
{
    /* Never abandoned: the thread uses the caller's buffers, and a transfer must not go untold. */
    struct file_job job = {.transfer = transfer, .handle = handle};
    int err = sf_blocking_call(&(struct sf_call){.fn = move_on_pool, .arg = &job}, NULL, deadline);
    return err ? err : job.error;
}

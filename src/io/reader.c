#include "sfiber/reader.h"

#include <stdlib.h>
#include <string.h>

#include "fiber/undo.h"
#include "io/await.h"
#include "io/move.h"
#include "io/timeout.h"
#include "sched/wait.h"

#define DEFAULT_CAPACITY 4096

/* Input that is there already is taken even after the deadline, but not in pieces without end. */
#define MOST_LATE_PIECES 256

enum reader_state {
    READER_IDLE,
    READER_BUSY,     /* a task is inside a read */
    READER_DESTROYED /* while busy, so the free is left to `undo` */
};

struct sfiber_reader {
    char *bytes;
    size_t size;       /* of `bytes` */
    size_t capacity;   /* the size to go back to after a long record */
    size_t start, end; /* the bytes not given out yet */
    int fd;
    int broken_by;        /* the error that ended its connection, or 0 */
    sfiber_read_fn *read; /* if not NULL, it and `source` take the place of `fd` */
    void *source;
    struct sf_undo undo; /* for a call of `read` that does not return */
    _Atomic enum reader_state state;
};

static void free_reader(sfiber_reader *reader)
{
    free(reader->bytes);
    free(reader);
}

static void abandon_read(struct sf_undo *undo)
{
    sfiber_reader *reader = SF_CONTAINER_OF(undo, sfiber_reader, undo);
    if (atomic_exchange(&reader->state, READER_IDLE) == READER_DESTROYED)
        free_reader(reader);
}

static int make_reader(sfiber_reader **out, int fd, sfiber_read_fn *read, void *source,
                       size_t capacity)
{
    if (capacity == 0)
        capacity = DEFAULT_CAPACITY;
    sfiber_reader *reader = calloc(1, sizeof *reader);
    char *bytes = capacity <= SSIZE_MAX ? malloc(capacity) : NULL;
    if (!reader || !bytes) {
        free(reader);
        free(bytes);
        return -ENOMEM;
    }
    reader->bytes = bytes;
    reader->size = reader->capacity = capacity;
    reader->fd = fd;
    reader->read = read;
    reader->source = source;
    reader->undo.run = abandon_read;
    *out = reader;
    return 0;
}

int sfiber_reader_create(sfiber_reader **out, int fd, size_t capacity)
{
    if (!out)
        return -EINVAL;
    return fd < 0 ? -EBADF : make_reader(out, fd, NULL, NULL, capacity);
}

int sfiber_reader_create_from(sfiber_reader **out, sfiber_read_fn *read, void *source,
                              size_t capacity)
{
    return out && read ? make_reader(out, -1, read, source, capacity) : -EINVAL;
}

void sfiber_reader_destroy(sfiber_reader *reader)
{
    if (reader && atomic_exchange(&reader->state, READER_DESTROYED) == READER_IDLE)
        free_reader(reader);
}

size_t sfiber_reader_buffered(const sfiber_reader *reader)
{
    return reader ? reader->end - reader->start : 0;
}

static int resize(sfiber_reader *reader, size_t size)
{
    char *bytes = realloc(reader->bytes, size);
    if (!bytes)
        return -ENOMEM;
    reader->bytes = bytes;
    reader->size = size;
    return 0;
}

static void move_to_front(sfiber_reader *reader)
{
    memmove(reader->bytes, reader->bytes + reader->start, reader->end - reader->start);
    reader->end -= reader->start;
    reader->start = 0;
}

static int explain_timeout(const struct sf_handle *handle, sfiber_time deadline)
{
    int err = sf_handle_pin(handle);
    if (err)
        return err;
    err = sf_explain_timeout(handle->fd, deadline);
    sf_handle_unpin(handle);
    return err;
}

static bool has_hung_up(const struct sf_handle *handle)
{
    int ready = sf_handle_check(handle, 0);
    return ready > 0 && (ready & POLLHUP);
}

struct source_call {
    const sfiber_reader *reader;
    void *buf;
    size_t len;
    sfiber_time deadline;
    ssize_t got;
};

static int call_source(void *arg)
{
    struct source_call *call = arg;
    call->got = call->reader->read(call->reader->source, call->buf, call->len, call->deadline);
    return 0;
}

static ssize_t read_into(sfiber_reader *reader, const struct sf_handle *handle, void *buf,
                         size_t len, sfiber_time deadline)
{
    if (reader->read) {
        struct source_call call = {reader, buf, len, deadline, 0};
        sf_call_or_undo(call_source, &call, &reader->undo);
        return call.got;
    }
    struct sf_transfer transfer = {0};
    ssize_t got = sf_transfer_run(&transfer, handle, &(struct iovec){buf, len}, 1, deadline);
    if (got == -ETIMEDOUT)
        got = explain_timeout(handle, deadline);
    /* The kernel reports a broken connection once, and an orderly end from then on. */
    if (got < 0 && got != -ETIMEDOUT && got != -ECANCELED && got != -EFAULT && has_hung_up(handle))
        reader->broken_by = (int)got;
    return got ? got : reader->broken_by;
}

/* Reads more of a record of at most `most` bytes, which is more than are buffered. The buffer
 * grows only when it is full, so a peer cannot claim memory by announcing a length. */
static ssize_t fill(sfiber_reader *reader, const struct sf_handle *handle, size_t most,
                    sfiber_time deadline)
{
    if (reader->start)
        move_to_front(reader);
    if (reader->end == reader->size && resize(reader, sf_clamp(2 * reader->size, 1, most)))
        return -ENOMEM;
    ssize_t got = read_into(reader, handle, reader->bytes + reader->end, reader->size - reader->end,
                            deadline);
    if (got > 0)
        reader->end += (size_t)got;
    return got;
}

/* fill(), after `pieces` of them. A source need not wait, or look at a cancel, so this does. */
static ssize_t fill_further(sfiber_reader *reader, const struct sf_handle *handle, size_t most,
                            size_t pieces, sfiber_time deadline)
{
    int err = pieces && reader->read ? sf_wait_checkpoint() : 0;
    if (!err && pieces >= MOST_LATE_PIECES && sf_has_passed(deadline))
        err = -ETIMEDOUT;
    return err ? err : fill(reader, handle, most, deadline);
}

static ssize_t give(sfiber_reader *reader, void *buf, size_t len)
{
    memcpy(buf, reader->bytes + reader->start, len);
    reader->start += len;
    if (reader->size > reader->capacity && sfiber_reader_buffered(reader) <= reader->capacity) {
        move_to_front(reader);
        (void)resize(reader, reader->capacity); /* failing that, it stays large */
    }
    return (ssize_t)len;
}

/* `stop` is what fill() returned in place of bytes. */
static ssize_t cut_short(const sfiber_reader *reader, ssize_t stop)
{
    return stop == 0 && sfiber_reader_buffered(reader) ? -ENODATA : stop;
}

static ssize_t read_some(sfiber_reader *reader, const struct sf_handle *handle, void *buf,
                         size_t len, sfiber_time deadline)
{
    if (len && sfiber_reader_buffered(reader) == 0) {
        if (len >= reader->size)
            return read_into(reader, handle, buf, len, deadline);
        ssize_t got = fill(reader, handle, len, deadline);
        if (got <= 0)
            return got;
    }
    return give(reader, buf, sf_clamp(len, 0, sfiber_reader_buffered(reader)));
}

static ssize_t read_exact(sfiber_reader *reader, const struct sf_handle *handle, void *buf,
                          size_t len, sfiber_time deadline)
{
    for (size_t pieces = 0; sfiber_reader_buffered(reader) < len; pieces++) {
        ssize_t got = fill_further(reader, handle, len, pieces, deadline);
        if (got <= 0)
            return cut_short(reader, got);
    }
    return give(reader, buf, len);
}

static ssize_t read_until(sfiber_reader *reader, const struct sf_handle *handle,
                          struct iovec delimiter, void *buf, size_t limit, sfiber_time deadline)
{
    size_t searched = 0; /* no delimiter starts before this */
    for (size_t pieces = 0;; pieces++) {
        const char *record = reader->bytes + reader->start;
        size_t len = sf_clamp(sfiber_reader_buffered(reader), 0, limit);
        const char *found =
            memmem(record + searched, len - searched, delimiter.iov_base, delimiter.iov_len);
        if (found)
            return give(reader, buf, (size_t)(found - record) + delimiter.iov_len);
        if (len == limit)
            return -EMSGSIZE;
        if (len >= delimiter.iov_len)
            searched = len - delimiter.iov_len + 1;
        ssize_t got = fill_further(reader, handle, limit, pieces, deadline);
        if (got <= 0)
            return cut_short(reader, got);
    }
}

static int enter(sfiber_reader *reader, struct sf_handle *handle, const void *buf, size_t len)
{
    if (!reader || !buf || len > SSIZE_MAX)
        return -EINVAL;
    int err = reader->read ? sf_wait_checkpoint() : sf_handle_begin(handle, reader->fd);
    if (err)
        return err;
    /* Acquires the buffer as the last leave_reader() left it. */
    return atomic_exchange_explicit(&reader->state, READER_BUSY, memory_order_acquire) ? -EBUSY : 0;
}

static ssize_t leave_reader(sfiber_reader *reader, ssize_t result)
{
    atomic_store_explicit(&reader->state, READER_IDLE, memory_order_release);
    return result;
}

ssize_t sfiber_reader_read(sfiber_reader *reader, void *buf, size_t len, sfiber_time deadline)
{
    struct sf_handle handle;
    int err = enter(reader, &handle, buf, len);
    return err ? err : leave_reader(reader, read_some(reader, &handle, buf, len, deadline));
}

ssize_t sfiber_reader_read_exact(sfiber_reader *reader, void *buf, size_t len, sfiber_time deadline)
{
    struct sf_handle handle;
    int err = enter(reader, &handle, buf, len);
    return err ? err : leave_reader(reader, read_exact(reader, &handle, buf, len, deadline));
}

ssize_t sfiber_reader_read_until(sfiber_reader *reader, const char *delimiter, void *buf,
                                 size_t limit, sfiber_time deadline)
{
    if (!delimiter)
        return -EINVAL;
    struct iovec mark = {(void *)delimiter, *delimiter ? strlen(delimiter) : 1};
    if (mark.iov_len > limit)
        return -EINVAL;
    struct sf_handle handle;
    int err = enter(reader, &handle, buf, limit);
    return err ? err
               : leave_reader(reader, read_until(reader, &handle, mark, buf, limit, deadline));
}

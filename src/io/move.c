#include "io/move.h"

#include <sys/stat.h>

#include "io/await.h"
#include "io/file.h"
#include "io/kernel.h"
#include "io/reset.h"
#include "io/socket.h"
#include "io/stream.h"
#include "io/turn.h"
#include "sfiber/io.h"

/* What follows an attempt, besides 0 for a complete transfer and a negative errno value. */
enum {
    NEXT_ATTEMPT = 1,
    NEXT_WAIT,
    NEXT_POOL,
    NEXT_POOL_WITHOUT_TURN,
};

SF_INLINE bool is_plain_read(const struct sf_transfer *transfer)
{
    return !transfer->writing && !transfer->positioned && !(transfer->flags & ~MSG_WAITALL);
}

SF_INLINE bool needs_turn(const struct sf_transfer *transfer)
{
    bool out_of_band = !transfer->writing && (transfer->flags & (MSG_OOB | MSG_ERRQUEUE));
    return !transfer->has_turn && !transfer->in_callers_turn && !transfer->positioned &&
           !out_of_band && transfer->buffers.remaining;
}

/*
 * A write keeps its turn throughout, so that writers are served in order; a read only once it has
 * taken a part, so that it waits for no other worker, or on the pool.
 */
SF_INLINE bool keeps_turn(const struct sf_transfer *transfer, int next)
{
    if (next <= 0 || next == NEXT_POOL_WITHOUT_TURN)
        return false;
    return transfer->writing || next == NEXT_POOL ||
           (transfer->done && !(transfer->flags & MSG_PEEK));
}

/* Waits for input if there can be none yet, takes the turn if it is needed, and pins the handle. */
SF_INLINE int begin_attempt(struct sf_transfer *transfer, const struct sf_handle *handle,
                            sfiber_time deadline)
{
    struct sf_worker *worker = sf_this_worker;
    int err = sf_likely(worker) ? sf_checkpoint(worker, sf_peek(worker->current)) : -SFIBER_ENOTASK;
    if (sf_likely(!err) && is_plain_read(transfer) && transfer->buffers.remaining)
        err = sf_await_if_drained(handle, sf_buffers_position(&transfer->buffers), deadline);
    if (sf_unlikely(err))
        return err;

    sf_descriptor_lock(handle->descriptor);
    if (sf_unlikely(sf_handle_is_stale(handle)))
        err = -EBADF;
    if (sf_likely(!err && needs_turn(transfer))) {
        bool patient = sf_transfer_may_wait(transfer);
        err = sf_turn_take(handle, transfer->writing, patient ? deadline : SFIBER_NOW);
        transfer->has_turn = !err;
        if (!patient && err == -ETIMEDOUT)
            err = -EAGAIN;
    }
    if (sf_likely(err >= 0))
        sf_handle_pin_locked(handle);
    sf_descriptor_unlock(handle->descriptor);
    return err < 0 ? err : 0;
}

SF_INLINE void end_attempt(struct sf_transfer *transfer, const struct sf_handle *handle, int next,
                           bool fell_short)
{
    sf_descriptor_lock(handle->descriptor);
    if (is_plain_read(transfer)) {
        sf_interest_note_read(handle->descriptor, fell_short);
    } else if (!transfer->writing && (transfer->flags & MSG_OOB)) {
        handle->descriptor->urgent = true;
        sf_interest_distrust(handle->descriptor);
    }
    if (transfer->has_turn) {
        transfer->has_turn = keeps_turn(transfer, next);
        if (transfer->has_turn)
            sf_turn_keep(handle, transfer->writing);
        else
            sf_turn_end(handle, transfer->writing);
    }
    sf_handle_unpin_and_unlock(handle);
}

/* The kernel's read ends at urgent data, unless that is where it began. */
static bool stopped_at_urgent_data(int fd)
{
    int ready = sf_ready_events(fd, POLLPRI);
    return ready > 0 && (ready & POLLPRI) && sockatmark(fd) == 0;
}

/* With SO_PEEK_OFF, each peek goes on where the last one ended, as reads do. */
static bool repeats_its_bytes(const struct sf_transfer *transfer, int fd)
{
    return !transfer->writing && (transfer->flags & MSG_PEEK) &&
           (!(transfer->flags & MSG_WAITALL) || sf_socket_option(fd, SO_PEEK_OFF) < 0);
}

/* MSG_PEEK consumes nothing, so with MSG_WAITALL each attempt starts from the first byte. */
static int account_peek(struct sf_transfer *transfer, int fd, size_t moved)
{
    bool more = moved && moved < transfer->buffers.remaining && (transfer->flags & MSG_WAITALL) &&
                sf_socket_wants_more(transfer, fd) && !stopped_at_urgent_data(fd);
    transfer->done = moved;
    return more ? NEXT_WAIT : 0;
}

/* Counts what an attempt moved, and says what follows. */
static int account(struct sf_transfer *transfer, int fd, ssize_t moved)
{
    if (moved < 0) {
        if (moved == -EINTR)
            return NEXT_ATTEMPT;
        return moved == -EAGAIN && sf_transfer_may_wait(transfer) ? NEXT_WAIT : (int)moved;
    }
    if (repeats_its_bytes(transfer, fd))
        return account_peek(transfer, fd, (size_t)moved);
    bool more = moved && (size_t)moved < transfer->buffers.remaining;
    if (more && transfer->writing)
        more = sf_transfer_may_wait(transfer);
    else if (more)
        more = (transfer->flags & MSG_WAITALL) && sf_socket_wants_more(transfer, fd);
    if (more)
        sf_transfer_advance(transfer, (size_t)moved);
    else
        transfer->done += (size_t)moved;
    return more ? NEXT_ATTEMPT : 0;
}

/* An attempt on anything but a socket. */
static int attempt_by_type(struct sf_transfer *transfer, const struct sf_handle *handle)
{
    struct sf_file_status status;
    int err = sf_file_status(handle->fd, &status);
    if (err)
        return err;
    bool file = status.type == S_IFREG || status.type == S_IFDIR || status.type == S_IFBLK;
    if (!file && !transfer->positioned)
        return account(transfer, handle->fd, sf_stream_attempt(transfer, handle->fd, status.type));
    /* Passing the turn on costs each write a round of the run queue, so it is kept only where the
     * kernel may not lock the position. */
    if (transfer->writing)
        return status.type == S_IFREG && status.has_name ? NEXT_POOL_WITHOUT_TURN : NEXT_POOL;
    ssize_t got = sf_file_read_cached(transfer, handle, &status);
    return got == -EAGAIN ? NEXT_POOL : account(transfer, handle->fd, got);
}

/* Ends an attempt that got `moved` for an answer as a socket, and says what follows. Kinds are not
 * remembered, so a number that was reused behind our back misleads nobody. */
static int conclude_attempt(struct sf_transfer *transfer, const struct sf_handle *handle,
                            ssize_t moved)
{
    bool fell_short = moved > 0 && sf_socket_fell_short(transfer, moved);
    int next = moved == -ENOTSOCK && !transfer->socket_only ? attempt_by_type(transfer, handle)
                                                            : account(transfer, handle->fd, moved);
    end_attempt(transfer, handle, next, fell_short);
    return next;
}

/* Moves what it can, and says what follows. */
static int attempt(struct sf_transfer *transfer, const struct sf_handle *handle,
                   sfiber_time deadline)
{
    int err = begin_attempt(transfer, handle, deadline);
    if (err)
        return err;
    return conclude_attempt(transfer, handle,
                            transfer->positioned ? -ENOTSOCK : sf_socket_attempt(transfer, handle));
}

static int await_room_or_input(const struct sf_transfer *transfer, const struct sf_handle *handle,
                               struct sf_backoff *backoff, sfiber_time *deadline)
{
    if (!transfer->writing)
        return sf_await_input(handle, backoff, deadline);
    /* An unconnected Unix socket counts as writable even while the one it names is full. */
    const struct sockaddr *to = transfer->message ? transfer->message->msg_name : NULL;
    if (to && transfer->message->msg_namelen >= sizeof to->sa_family && to->sa_family == AF_UNIX)
        return sf_await_retry(handle, backoff, deadline);
    return sf_await_room(handle, deadline);
}

/* Goes on from a first attempt, and returns the call's result. */
static ssize_t persevere(struct sf_transfer *transfer, const struct sf_handle *handle, int next,
                         sfiber_time deadline)
{
    struct sf_backoff backoff = {0};
    bool waited = next == NEXT_WAIT, shut_down = false;
    while (next > 0) {
        if (next == NEXT_POOL || next == NEXT_POOL_WITHOUT_TURN) {
            next = sf_file_transfer(transfer, handle, deadline);
        } else if (next == NEXT_ATTEMPT) {
            next = attempt(transfer, handle, deadline);
        } else if (shut_down) {
            sf_socket_report_end(transfer);
            next = 0;
        } else {
            int err = await_room_or_input(transfer, handle, &backoff, &deadline);
            shut_down = err == -ESHUTDOWN;
            next = err && !shut_down ? err : NEXT_ATTEMPT;
        }
    }
    if (next == -EPIPE && waited && !sf_transfer_has_count(transfer))
        next = sf_reset_after_waiting(handle);
    if (transfer->has_turn) {
        sf_descriptor_lock(handle->descriptor);
        sf_turn_end(handle, transfer->writing);
        sf_descriptor_unlock(handle->descriptor);
    }
    return transfer->done ? (ssize_t)transfer->done : next;
}

ssize_t sf_transfer_run(struct sf_transfer *transfer, const struct sf_handle *handle,
                        const struct iovec *iov, size_t count, sfiber_time deadline)
{
    int err = sf_buffers_init(&transfer->buffers, iov, count);
    return err ? err : persevere(transfer, handle, attempt(transfer, handle, deadline), deadline);
}

ssize_t sf_transfer_on(struct sf_transfer *transfer, int fd, const struct iovec *iov, size_t count,
                       sfiber_time deadline)
{
    struct sf_handle handle;
    int err = sf_handle_take(&handle, fd);
    return err ? err : sf_transfer_run(transfer, &handle, iov, count, deadline);
}

static SF_NOINLINE ssize_t run_odd(int fd, bool writing, struct iovec only, sfiber_time deadline)
{
    return sf_transfer_on(&(struct sf_transfer){.writing = writing}, fd, &only, 1, deadline);
}

static SF_NOINLINE ssize_t run_rest(struct sf_handle handle, bool writing, bool has_turn,
                                    struct iovec only, ssize_t moved, sfiber_time deadline)
{
    struct sf_transfer transfer = {.writing = writing, .has_turn = has_turn};
    sf_buffers_init(&transfer.buffers, &only, 1);
    int next = conclude_attempt(&transfer, &handle, sf_socket_explain(&transfer, &handle, moved));
    return persevere(&transfer, &handle, next, deadline);
}

/*
 * The commonest calls have their first attempt in line, and with nothing that escapes the compiler
 * folds it to a straight path. After a system call every return is mispredicted, and many branches.
 */
SF_INLINE ssize_t run_plain(int fd, bool writing, struct iovec only, sfiber_time deadline)
{
    if (sf_unlikely(only.iov_len == 0 || only.iov_len > SSIZE_MAX))
        return run_odd(fd, writing, only, deadline);
    struct sf_transfer transfer = {
        .writing = writing, .buffers = {.next = &only, .count = 1, .remaining = only.iov_len}};
    struct sf_handle handle;
    int err = sf_handle_take(&handle, fd);
    if (sf_likely(!err))
        err = begin_attempt(&transfer, &handle, deadline);
    if (sf_unlikely(err))
        return err;
    ssize_t moved = sf_socket_move(&transfer, fd, only);
    bool whole = moved == (ssize_t)only.iov_len;
    if (sf_unlikely(writing ? !whole : moved <= 0))
        return run_rest(handle, writing, transfer.has_turn, only, moved, deadline);
    end_attempt(&transfer, &handle, 0, !whole);
    return moved;
}

ssize_t sfiber_read(int fd, void *buf, size_t len, sfiber_time deadline)
{
    return run_plain(fd, false, (struct iovec){buf, len}, deadline);
}

ssize_t sfiber_write(int fd, const void *buf, size_t len, sfiber_time deadline)
{
    return run_plain(fd, true, (struct iovec){(void *)buf, len}, deadline);
}

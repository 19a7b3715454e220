/* The copies that the kernel makes: splice(), tee(), vmsplice() and sendfile(). */
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "hooks/claim.h"
#include "hooks/libc.h"
#include "hooks/socket.h"
#include "sfiber/io.h"

#define COPY_SIZE (64 * 1024)
#define SHUTDOWN_PAUSE_MS 100
#define SPLICE_FLAGS ((unsigned)(SPLICE_F_MOVE | SPLICE_F_NONBLOCK | SPLICE_F_MORE | SPLICE_F_GIFT))

struct end {
    int fd;
    short event; /* POLLIN for the source */
    off_t *offset;
    int mode;
    mode_t type; /* 0 if it is not open in that direction */
    ino_t inode;
    uint64_t owner; /* see sf_check_owner() */
};

static struct end describe_end(int fd, short event, off_t *offset)
{
    struct end end = {.fd = fd, .event = event, .offset = offset, .mode = fcntl(fd, F_GETFL)};
    struct stat status;
    if (fstat(fd, &status) == 0 && !(end.mode & O_PATH) &&
        (end.mode & O_ACCMODE) != (event == POLLIN ? O_WRONLY : O_RDONLY)) {
        end.type = status.st_mode & S_IFMT;
        end.inode = status.st_ino;
        sf_check_owner(fd, &end.owner);
    }
    return end;
}

static bool may_park(void)
{
    struct sf_hooked_call call;
    return sf_hooked_prepare(&call);
}

/* A loop of copies that never have to wait must not keep the worker. */
static void let_others_run(void)
{
    struct sf_hooked_call call;
    if (!sf_hooked_prepare(&call))
        return;
    sf_hooked_enter(&call);
    sf_hooked_checkpoint();
    sf_hooked_leave(&call, 0, 0);
}

/* Returns false, with errno set, if it was closed during the call. */
static bool pin_end(const struct end *end)
{
    if (!end->type)
        return true;
    uint64_t owner = end->owner;
    /* If the owner is unknown, there was no memory to note it. */
    int err = owner ? sfiber_hook_pin_(end->fd, &owner) : -ENOMEM;
    if (err)
        errno = -err;
    return !err;
}

static void unpin_end(const struct end *end)
{
    int saved_errno = errno;
    if (end->type)
        sfiber_hook_unpin_(end->fd, end->owner);
    errno = saved_errno;
}

static int events_of(const struct end *end)
{
    struct pollfd entry = {.fd = end->fd, .events = end->event};
    return poll(&entry, 1, 0) > 0 ? entry.revents : 0;
}

/* Returns its events, or -1 with errno set. Anything but a pipe counts as ready. */
static int await_pipe(const struct end *end)
{
    struct sf_hooked_call call;
    if (end->type != S_IFIFO || !sf_hooked_prepare(&call))
        return end->event;
    if (!pin_end(end))
        return -1;
    unpin_end(end);
    return (int)sf_hooked_leave(&call, sfiber_wait_fd(end->fd, end->event, sf_hooked_enter(&call)),
                                -EAGAIN);
}

/* SPLICE_F_NONBLOCK keeps the kernel from waiting for a pipe, and for nothing else. */
struct splicing {
    struct end in, out;
    size_t len;
    unsigned flags;
    ssize_t (*in_libc)(const struct splicing *, size_t len, unsigned flags);
};

/* A device may block for good, and a close would wait as long for the pins. */
static ssize_t attempt(const struct splicing *copy, size_t len, unsigned flags)
{
    bool may_block =
        copy->in.type == S_IFCHR || copy->out.type == S_IFCHR || !copy->in.type || !copy->out.type;
    if (!pin_end(&copy->in))
        return -1;
    bool is_open = pin_end(&copy->out);
    ssize_t moved = is_open && !may_block ? copy->in_libc(copy, len, flags) : -1;
    if (is_open)
        unpin_end(&copy->out);
    unpin_end(&copy->in);
    return is_open && may_block ? copy->in_libc(copy, len, flags) : moved;
}

static bool is_impatient_pipe(const struct end *end)
{
    return end->type == S_IFIFO && (end->mode & O_NONBLOCK);
}

static bool waits_for_pipes(const struct splicing *copy)
{
    return !(copy->flags & SPLICE_F_NONBLOCK) && !is_impatient_pipe(&copy->in) &&
           !is_impatient_pipe(&copy->out);
}

static ssize_t splice_without_socket(const struct splicing *copy)
{
    if (!waits_for_pipes(copy))
        return attempt(copy, copy->len, copy->flags);
    let_others_run();
    /* With both pipes ready, EAGAIN may be the answer of a device in non-blocking mode. */
    bool other_may_refuse = (copy->in.mode | copy->out.mode) & O_NONBLOCK;
    for (bool waited = false;; waited = true) {
        ssize_t moved = attempt(copy, copy->len, copy->flags | SPLICE_F_NONBLOCK);
        if (moved >= 0 || errno != EAGAIN || (waited && other_may_refuse))
            return moved;
        if (await_pipe(&copy->in) < 0 || await_pipe(&copy->out) < 0)
            return -1;
    }
}

static bool is_unix_stream(int fd)
{
    return sf_hooked_socket_option(fd, SO_DOMAIN) == AF_UNIX &&
           sf_hooked_socket_option(fd, SO_TYPE) == SOCK_STREAM;
}

/* poll() is stricter than the kernel's own tests, and overlooks a full Unix socket's shutdown. */
static bool answers_at_once(const struct end *socket, size_t len)
{
    int queued = 0;
    if (socket->event == POLLIN)
        return (ioctl(socket->fd, FIONREAD, &queued) == 0 && queued > 0) ||
               sockatmark(socket->fd) == 1;
    if (ioctl(socket->fd, TIOCOUTQ, &queued) == 0 &&
        (size_t)queued + len <= (size_t)sf_hooked_socket_option(socket->fd, SO_SNDBUF) / 2)
        return true;
    return is_unix_stream(socket->fd) && send(socket->fd, "", 0, MSG_DONTWAIT | MSG_NOSIGNAL) < 0;
}

static int claim_socket(struct sf_claim *claim, const struct end *socket, size_t len,
                        sfiber_time limit)
{
    for (;;) {
        if (sf_claim_try(claim)) {
            if (answers_at_once(socket, len))
                return 0;
            sf_claim_release(claim);
        }
        sfiber_time until = socket->event == POLLOUT ? sfiber_after_ms(SHUTDOWN_PAUSE_MS) : limit;
        int err = sf_claim_when_ready(claim, socket->fd, until < limit ? until : limit);
        if (err != -ETIMEDOUT || until >= limit)
            return err;
    }
}

/* Moves bytes once the socket is ready, and no more than it then has room for. */
static ssize_t splice_when_ready(const struct splicing *copy, const struct end *pipe,
                                 const struct end *socket, size_t len)
{
    struct sf_hooked_call call;
    if (sf_hooked_prepare_io(&call, socket->fd, socket->event) != SF_BLOCKING_SOCKET)
        return attempt(copy, len, copy->flags | SPLICE_F_NONBLOCK);
    if (socket->event == POLLOUT && sf_hooked_socket_option(socket->fd, SO_TYPE) == SOCK_STREAM)
        len = sf_clamp(len, 1, (size_t)sf_hooked_socket_option(socket->fd, SO_SNDBUF) / 8);
    struct sf_claim claim = {.inode = socket->inode,
                             .owner = socket->owner,
                             .event = socket->event == POLLIN ? POLLIN | POLLPRI : POLLOUT};
    sfiber_time limit = sf_hooked_enter(&call);
    ssize_t result = sf_hooked_checkpoint();
    if (!result)
        result = claim_socket(&claim, socket, len, limit);
    while (!result) {
        result = attempt(copy, len, copy->flags | SPLICE_F_NONBLOCK);
        result = result < 0 ? -errno : result;
        sf_claim_release(&claim);
        /* All that a Unix stream had may have been an urgent byte, which is dropped. */
        if (result != -EAGAIN || socket->event == POLLOUT || !events_of(pipe))
            break;
        result = sf_claim_when_ready(&claim, socket->fd, limit);
    }
    return sf_hooked_leave(&call, result, -EAGAIN);
}

/* The kernel sends all that the pipe has, and reads a Unix stream up to its SO_RCVLOWAT. */
static bool goes_on(const struct end *pipe, const struct end *socket, size_t done)
{
    if (socket->event == POLLIN &&
        (done >= (size_t)sf_hooked_socket_option(socket->fd, SO_RCVLOWAT) ||
         sockatmark(socket->fd) == 1 || !is_unix_stream(socket->fd)))
        return false;
    return !(socket->mode & O_NONBLOCK) && (events_of(pipe) & pipe->event);
}

static ssize_t splice_in_pieces(const struct splicing *copy, const struct end *pipe,
                                const struct end *socket)
{
    size_t done = 0;
    do {
        ssize_t moved = splice_when_ready(copy, pipe, socket, copy->len - done);
        if (moved <= 0)
            return done ? (ssize_t)done : moved;
        done += (size_t)moved;
    } while (done < copy->len && !sfiber_cancelled() && goes_on(pipe, socket, done));
    return (ssize_t)done;
}

static ssize_t splice_with_socket(const struct splicing *copy, const struct end *pipe,
                                  const struct end *socket)
{
    bool waits = waits_for_pipes(copy);
    /* Only a Unix stream that is the source takes the flag for its own. */
    if (!waits && socket->event == POLLIN && is_unix_stream(socket->fd))
        return attempt(copy, copy->len, copy->flags);
    for (;;) {
        int events = waits ? await_pipe(pipe) : events_of(pipe);
        if (!events)
            errno = EAGAIN;
        if (events <= 0)
            return -1;
        /* Its other end is closed, and the socket is not asked. */
        if (!(events & pipe->event) || (events & POLLERR))
            return attempt(copy, copy->len, copy->flags | SPLICE_F_NONBLOCK);
        ssize_t moved = splice_in_pieces(copy, pipe, socket);
        /* Another task may have used the pipe while this one waited for the socket. */
        if (moved >= 0 || errno != EAGAIN || !waits || events_of(pipe))
            return moved;
    }
}

/* False where the kernel refuses before it waits. */
static bool joins(const struct end *pipe, const struct end *socket)
{
    return pipe->type == S_IFIFO && socket->type == S_IFSOCK && !pipe->offset && !socket->offset &&
           !(socket->event == POLLOUT && (socket->mode & O_APPEND)) &&
           sf_hooked_socket_option(socket->fd, SO_ACCEPTCONN) != 1;
}

static ssize_t run_splicing(const struct splicing *copy)
{
    bool is_valid = copy->len && !(copy->flags & ~SPLICE_FLAGS);
    if (is_valid && joins(&copy->in, &copy->out))
        return splice_with_socket(copy, &copy->in, &copy->out);
    if (is_valid && joins(&copy->out, &copy->in))
        return splice_with_socket(copy, &copy->out, &copy->in);
    return splice_without_socket(copy);
}

static ssize_t keeping_errno(int saved_errno, ssize_t result)
{
    if (result >= 0)
        errno = saved_errno;
    return result;
}

static ssize_t libc_splice(const struct splicing *copy, size_t len, unsigned flags);
static ssize_t libc_tee(const struct splicing *copy, size_t len, unsigned flags);

SF_HOOK(ssize_t, splice, int in, off_t *in_offset, int out, off_t *out_offset, size_t len,
        unsigned flags)
{
    if (!may_park())
        return SF_LIBC(splice)(in, in_offset, out, out_offset, len, flags);
    int saved_errno = errno;
    struct splicing copy = {describe_end(in, POLLIN, in_offset),
                            describe_end(out, POLLOUT, out_offset), len, flags, libc_splice};
    return keeping_errno(saved_errno, run_splicing(&copy));
}

SF_HOOK(ssize_t, tee, int in, int out, size_t len, unsigned flags)
{
    if (!may_park())
        return SF_LIBC(tee)(in, out, len, flags);
    int saved_errno = errno;
    struct splicing copy = {describe_end(in, POLLIN, NULL), describe_end(out, POLLOUT, NULL), len,
                            flags, libc_tee};
    return keeping_errno(saved_errno, splice_without_socket(&copy));
}

static ssize_t libc_splice(const struct splicing *copy, size_t len, unsigned flags)
{
    return SF_LIBC(splice)(copy->in.fd, copy->in.offset, copy->out.fd, copy->out.offset, len,
                           flags);
}

static ssize_t libc_tee(const struct splicing *copy, size_t len, unsigned flags)
{
    return SF_LIBC(tee)(copy->in.fd, copy->out.fd, len, flags);
}

/* It writes if the pipe allows that, and reads otherwise. The kernel ignores O_NONBLOCK here. */
SF_HOOK(ssize_t, vmsplice, int fd, const struct iovec *iov, size_t count, unsigned flags)
{
    if ((flags & SPLICE_F_NONBLOCK) || !may_park())
        return SF_LIBC(vmsplice)(fd, iov, count, flags);
    int saved_errno = errno;
    bool reads = (fcntl(fd, F_GETFL) & O_ACCMODE) == O_RDONLY;
    struct end pipe = describe_end(fd, reads ? POLLIN : POLLOUT, NULL);
    let_others_run();
    while (pin_end(&pipe)) {
        ssize_t moved = SF_LIBC(vmsplice)(fd, iov, count, flags | SPLICE_F_NONBLOCK);
        unpin_end(&pipe);
        if (moved >= 0 || errno != EAGAIN)
            return keeping_errno(saved_errno, moved);
        if (await_pipe(&pipe) < 0)
            break;
    }
    return -1;
}

/* Not sfiber_sendfile(), whose deadline would count the time that the file takes. */
static ssize_t copy_to_socket(int out, int in, off_t start, size_t len, sfiber_time limit)
{
    char *buffer = malloc(COPY_SIZE);
    if (!buffer)
        return -ENOMEM;
    size_t done = 0;
    uint64_t sink = 0, source = 0;
    ssize_t got = sf_check_owner(out, &sink), sent = got;
    while (sent >= 0 && sent == got && done < len) {
        size_t piece = sf_clamp(len - done, 0, COPY_SIZE);
        int err = sf_check_owner(in, &source);
        sent = got = err ? err : sfiber_pread(in, buffer, piece, start + (off_t)done, SFIBER_NEVER);
        if (got <= 0)
            break;
        err = sf_check_owner(out, &sink);
        sent = err ? err : sfiber_write(out, buffer, (size_t)got, limit);
        done += sent > 0 ? (size_t)sent : 0;
    }
    free(buffer);
    if (done)
        return (ssize_t)done;
    return sent == -EISDIR ? -EINVAL : sent;
}

SF_HOOK(ssize_t, sendfile, int out, int in, off_t *offset, size_t len)
{
    struct sf_hooked_call call;
    if (!len || len > SSIZE_MAX || !may_park())
        return SF_LIBC(sendfile)(out, in, offset, len);
    int saved_errno = errno;
    struct end source = describe_end(in, POLLIN, offset), sink = describe_end(out, POLLOUT, NULL);
    off_t start = offset ? *offset : lseek(in, 0, SEEK_CUR);
    errno = saved_errno;
    bool is_stream = source.type == S_IFIFO || source.type == S_IFSOCK;
    /* To a pipe it is a splice, from a socket too. */
    if (sink.type == S_IFIFO && source.type != S_IFIFO && !(is_stream && offset))
        return sf_hook_splice(in, offset, out, NULL, len, 0);
    if (is_stream || start < 0 || (sink.mode & O_APPEND) ||
        sf_hooked_prepare_io(&call, out, POLLOUT) != SF_BLOCKING_SOCKET)
        return SF_LIBC(sendfile)(out, in, offset, len);
    ssize_t result = copy_to_socket(out, in, start, len, sf_hooked_enter(&call));
    if (result > 0 && offset)
        *offset += result;
    else if (result > 0)
        lseek(in, start + result, SEEK_SET);
    return sf_hooked_leave_send(&call, out, 0, result);
}
SF_HOOK_ALIAS(sendfile64, sendfile)

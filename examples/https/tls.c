/* OpenSSL does its own I/O. When it would block, the task waits for the socket and tries again. */
#include "https/tls.h"

#include <errno.h>
#include <openssl/err.h>
#include <poll.h>

/* Takes the result of a call that did not succeed. Returns 0 if the call should be repeated. */
static int await_retry(struct stream *stream, int result, sfiber_time deadline)
{
    int error = SSL_get_error(stream->tls, result);
    ERR_clear_error(); /* the queue belongs to the thread, which other tasks share */
    if (error == SSL_ERROR_WANT_READ || error == SSL_ERROR_WANT_WRITE) {
        short events = error == SSL_ERROR_WANT_READ ? POLLIN : POLLOUT;
        int ready = sfiber_wait_fd(stream->fd, events, deadline);
        return ready < 0 ? ready : 0;
    }
    if (error == SSL_ERROR_ZERO_RETURN)
        return -EPIPE;
    SSL_set_quiet_shutdown(stream->tls, 1); /* nothing may be sent on a broken session */
    return -EPROTO;
}

/* A fast client never makes OpenSSL wait, so reads and writes yield to give others their turn. */
static ssize_t tls_read(struct stream *stream, void *buf, size_t len, sfiber_time deadline)
{
    size_t count = 0;
    int err = 0;
    sfiber_yield();
    while (err == 0 && !SSL_read_ex(stream->tls, buf, len, &count))
        err = await_retry(stream, 0, deadline);
    return err < 0 ? err : (ssize_t)count;
}

static ssize_t tls_write(struct stream *stream, const void *buf, size_t len, sfiber_time deadline)
{
    size_t count = 0;
    int err = 0;
    sfiber_yield();
    while (err == 0 && !SSL_write_ex(stream->tls, buf, len, &count))
        err = await_retry(stream, 0, deadline);
    /* POLLOUT needs a third of the socket's buffer free, but a slow client may have made room. */
    if (err == -ETIMEDOUT) {
        if (SSL_write_ex(stream->tls, buf, len, &count))
            return (ssize_t)count;
        await_retry(stream, 0, SFIBER_NOW); /* only to deal with the error */
    }
    return err < 0 ? err : (ssize_t)count;
}

static ssize_t tls_send_file(struct stream *stream, int file, off_t offset, size_t len,
                             sfiber_time deadline)
{
    char buf[64 * 1024];
    ssize_t n = sfiber_pread(file, buf, len < sizeof buf ? len : sizeof buf, offset, deadline);
    return n <= 0 ? n : tls_write(stream, buf, (size_t)n, deadline);
}

static void tls_end(struct stream *stream, sfiber_time deadline)
{
    while (SSL_shutdown(stream->tls) < 0 && await_retry(stream, -1, deadline) == 0)
        continue;
    shutdown(stream->fd, SHUT_WR);
}

int tls_accept(struct stream *stream, SSL_CTX *context, int fd, sfiber_time deadline)
{
    SSL *session = SSL_new(context);
    *stream = (struct stream){fd, session, tls_read, tls_write, tls_send_file, tls_end};
    int err = session && SSL_set_fd(session, fd) ? 0 : -ENOMEM;
    for (int result; err == 0 && (result = SSL_accept(session)) <= 0;)
        err = await_retry(stream, result, deadline);
    if (err < 0) {
        SSL_free(session);
        ERR_clear_error();
    }
    return err;
}

void tls_free(struct stream *stream)
{
    if (!(SSL_get_shutdown(stream->tls) & SSL_SENT_SHUTDOWN))
        SSL_shutdown(stream->tls); /* one try, with no waiting */
    SSL_free(stream->tls);
    ERR_clear_error();
}

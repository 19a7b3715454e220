/* TLS with deadlines, over OpenSSL: the library sfiber-openssl. */
#ifndef SFIBER_OPENSSL_H
#define SFIBER_OPENSSL_H

#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

#include <sfiber/base.h>
#include <sfiber/clock.h>
#include <sfiber/endpoint.h>
#include <sfiber/reader.h>

SFIBER_BEGIN_DECLS

/* OpenSSL's SSL_CTX and SSL. */
struct ssl_ctx_st;
struct ssl_st;

typedef struct sfiber_tls sfiber_tls;

/**
 * sfiber_tls_create - make a TLS connection that has no peer yet
 *
 * `context` is your own `SSL_CTX`, with the certificates, trust, versions and callbacks. It is not
 * changed, and you may free it at any time. Go on with sfiber_tls_accept(), sfiber_tls_dial() or
 * sfiber_tls_connect(). Whatever they return, end with sfiber_tls_close() or sfiber_tls_abort().
 *
 * The sfiber_tls calls are in a library of their own. Name it before either variant, as in
 * `pkg-config --cflags --libs sfiber-openssl sfiber`. None raises SIGPIPE. They ignore what other
 * tasks left in OpenSSL's queue of errors, and leave it empty. If an exception leaves one of the
 * context's callbacks, later calls return -ENOTRECOVERABLE, and `tls` must still be freed.
 *
 * Returns: 0, or a negative errno value. Then `*out` is NULL.
 *
 * Errors:
 *   -EINVAL  `out` or `context` is NULL, or `context` is for DTLS.
 *   -ENOMEM  There is no memory.
 */
SFIBER_API int sfiber_tls_create(sfiber_tls **out, struct ssl_ctx_st *context);

/**
 * sfiber_tls_add_input - give a handshake the bytes that were read before it
 *
 * A reader that took a line in plain text, such as a proxy's, may hold the peer's first TLS bytes
 * too. This copies `len` such bytes. sfiber_tls_accept() or sfiber_tls_connect() then takes them,
 * in the order of the calls, before it reads the socket. They count only as TLS records: plain text
 * among them fails the handshake, and is never returned as data.
 *
 * Empty the reader in this way and destroy it. What it holds came with no protection, and must not
 * be taken for a command once the handshake is done.
 *
 * Returns: 0, or a negative errno value. Then nothing is added.
 *
 * Errors:
 *   -EINVAL          `tls` or `buf` is NULL, or `len` is above SSIZE_MAX.
 *   -EISCONN         `tls` has had a handshake. If that failed, the result is its error.
 *   -ENOMEM          There is no memory.
 *   -ECANCELED       The task is cancelled.
 *   -SFIBER_ENOTASK  The caller is not a task.
 */
SFIBER_API int sfiber_tls_add_input(sfiber_tls *tls, const void *buf, size_t len);

/**
 * sfiber_tls_accept - shake hands as the server
 *
 * `fd` is a connected stream socket, in blocking mode or not. It stays yours: close it after `tls`,
 * and until then do not read or write it. A client's certificate is checked if the context asks for
 * one. If the handshake fails or is stopped, every later call fails the same way.
 *
 * A session is resumed only under the server name that it was made for, and if its client would
 * pass a full handshake now. Otherwise there is a full one, and the callbacks that see the client's
 * hello run again. The call replaces any callback of SSL_set_tlsext_debug_callback().
 *
 * Returns: 0, or a negative errno value: one of those below or of sfiber_read().
 *
 * Errors:
 *   -EPROTO          The peer broke the protocol or sent an alert, or the two sides have nothing in
 *                    common. sfiber_tls_strerror() says which.
 *   -EKEYREJECTED    The peer's certificate is missing or did not pass.
 *   -ECONNABORTED    The peer hung up.
 *   -EHOSTUNREACH    The peer stopped answering, and the kernel gave the connection up.
 *   -ETIMEDOUT       The deadline passed.
 *   -ECANCELED       The task is cancelled.
 *   -EISCONN         `tls` has had a handshake.
 *   -EINVAL          `tls` is NULL.
 *   -EBADF           `fd` is not open.
 *   -ENOMEM          There is no memory.
 *   -SFIBER_ENOTASK  The caller is not a task.
 */
SFIBER_API int sfiber_tls_accept(sfiber_tls *tls, int fd, sfiber_time deadline);

/**
 * sfiber_tls_connect - shake hands as the client, on a socket of yours
 *
 * Takes `fd` as sfiber_tls_accept() does. The server's certificate must lead to one that the
 * context trusts, and be for `name`, which is a host name or a numeric address. A host name is also
 * sent to the server (SNI).
 *
 * The check is made whatever the context's verify mode is, and only a verify callback can overrule
 * it. A session from SSL_set_session() gets the same check first, callbacks included. If it does
 * not pass, it is not offered, and there is a full handshake.
 *
 * Returns: 0, or a negative errno value: the one below or one of sfiber_tls_accept().
 *
 * Errors:
 *   -EINVAL  `name` is NULL, empty or longer than 253 bytes, or starts with a dot.
 */
SFIBER_API int sfiber_tls_connect(sfiber_tls *tls, int fd, const char *name, sfiber_time deadline);

/**
 * sfiber_tls_dial - connect to a host by name, over TLS
 *
 * Does sfiber_dial_tcp(), and then sfiber_tls_connect() with `host` as the name, under one
 * deadline. `attr` may be NULL; `SFIBER_DIAL_NO_DELAY` is always added. The socket belongs to
 * `tls`, and is closed with it.
 *
 * Returns: 0, or a negative errno value: the one below, or one of sfiber_dial_tcp() or of
 * sfiber_tls_connect().
 *
 * Errors:
 *   -EINVAL  sfiber_tls_add_input() has added bytes, which cannot be from this socket.
 */
SFIBER_API int sfiber_tls_dial(sfiber_tls *tls, const char *host, uint16_t port,
                               const sfiber_dial_attr *attr, sfiber_time deadline);

/**
 * sfiber_tls_read - read from a TLS connection
 *
 * Waits for data, then reads at most `len` bytes. A timeout or a cancellation loses nothing, and
 * the call can be repeated; the other errors of the connection last. Other tasks, on any worker,
 * may write meanwhile.
 *
 * Returns: The number of bytes read, 0 once the peer has sent its closing alert, or a negative
 * errno value: one of those below or of sfiber_read().
 *
 * Errors:
 *   -ECONNABORTED    The stream ended without that alert, so it may be cut short. With
 *                    `SSL_OP_IGNORE_UNEXPECTED_EOF` the result is 0 instead.
 *   -EPROTO          A record was damaged, or the peer sent an alert of failure.
 *   -EHOSTUNREACH    The peer stopped answering, and the kernel gave the connection up. read(2)
 *                    calls this ETIMEDOUT, which here means only the deadline.
 *   -ETIMEDOUT       The deadline passed.
 *   -ECANCELED       The task is cancelled.
 *   -ENOTCONN        There was no handshake.
 *   -EINVAL          `tls` or `buf` is NULL, or `len` is above SSIZE_MAX.
 *   -SFIBER_ENOTASK  The caller is not a task.
 */
SFIBER_API ssize_t sfiber_tls_read(sfiber_tls *tls, void *buf, size_t len, sfiber_time deadline);

/**
 * sfiber_tls_reader_create - make a buffered reader for a TLS connection
 *
 * Like sfiber_reader_create(), over sfiber_tls_read(). Do not read from it once `tls` is freed.
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -EINVAL  `out` or `tls` is NULL.
 *   -ENOMEM  There is no memory.
 */
SFIBER_API int sfiber_tls_reader_create(sfiber_reader **out, sfiber_tls *tls, size_t capacity);

/**
 * sfiber_tls_write - write a whole buffer to a TLS connection
 *
 * Writes all `len` bytes, waiting for room as often as needed. Tasks that write take turns, each
 * with its own deadline. If the call is stopped part of the way, it returns the number of bytes
 * whose records the kernel has taken whole; a call for the rest goes on, or tells why it cannot.
 *
 * Up to 16 KiB beyond that count may be encrypted already, even if the result is an error, and
 * cannot be taken back. So after a timeout or a cancellation, write the same bytes next, from any
 * buffer and in any portions, or give the connection up.
 *
 * Returns: The number of bytes written or, if there were none, a negative errno value: one of those
 * below, of sfiber_tls_read() or of sfiber_write().
 *
 * Errors:
 *   -EPIPE   The peer has gone, or sfiber_tls_shutdown() was called.
 *   -EINVAL  The bytes are not those at which the last write was stopped. Nothing is sent.
 */
SFIBER_API ssize_t sfiber_tls_write(sfiber_tls *tls, const void *buf, size_t len,
                                    sfiber_time deadline);

/**
 * sfiber_tls_shutdown - tell the peer that nothing more will be written
 *
 * Sends the closing alert, after any write that is under way, and shuts the socket for writing.
 * Reading goes on. The call can be repeated. With SSL_set_quiet_shutdown() it leaves the alert out.
 *
 * Returns: 0, or a negative errno value: the one below or one of sfiber_tls_write().
 *
 * Errors:
 *   -ECONNABORTED  The last write was stopped part of the way. No alert is sent, so that the peer
 *                  cannot take the stream for whole.
 */
SFIBER_API int sfiber_tls_shutdown(sfiber_tls *tls, sfiber_time deadline);

/**
 * sfiber_tls_close - end a TLS connection cleanly, and free it
 *
 * Does sfiber_tls_shutdown(), and then discards input until the peer ends its side too: input that
 * met a closed socket would reset the connection, and drop what is still on its way. With
 * `SFIBER_NOW`, or in a cancelled task, it sends the alert if there is room and does not wait. Nor
 * does it wait for the peer after SSL_set_quiet_shutdown().
 *
 * `tls` is freed whatever the result, except -EBUSY. So is a socket that sfiber_tls_dial() made.
 * NULL is ignored.
 *
 * Returns: 0 if both sides have ended or there was no handshake, or a negative errno value: one of
 * those below or of sfiber_tls_shutdown().
 *
 * Errors:
 *   -ETIMEDOUT  The deadline passed, perhaps after the alert was sent.
 *   -EBUSY      Another task is inside a call on `tls`. Cancel it and wait for it first.
 */
SFIBER_API int sfiber_tls_close(sfiber_tls *tls, sfiber_time deadline);

/**
 * sfiber_tls_abort - free a TLS connection without ending it cleanly
 *
 * Like sfiber_tls_close(), but sends nothing and never waits. Once the socket is closed, the peer
 * can tell that the stream was cut short. Any thread may call this.
 *
 * Returns: 0, or a negative errno value.
 *
 * Errors:
 *   -EBUSY  Another task is inside a call on `tls`, which is not freed.
 */
SFIBER_API int sfiber_tls_abort(sfiber_tls *tls);

/**
 * sfiber_tls_strerror - describe an error of a TLS connection
 *
 * `error` is what a call on `tls` returned. If that is what broke the connection, the text gives
 * the cause, such as "certificate has expired". Otherwise, or if `tls` is NULL, it is that of
 * sfiber_strerror().
 *
 * Returns: A constant string in English, which outlasts `tls`.
 */
SFIBER_API const char *sfiber_tls_strerror(const sfiber_tls *tls, int error);

/**
 * sfiber_tls_ssl - get OpenSSL's object for a TLS connection
 *
 * Use it before the handshake for settings, such as ALPN or a session to resume, and afterwards to
 * see what was agreed, while no other task is inside a call on `tls`. Do not read, write, shut down
 * or free it, or replace its BIO.
 *
 * Returns: The `SSL`, or NULL if `tls` is NULL.
 */
SFIBER_API struct ssl_st *sfiber_tls_ssl(const sfiber_tls *tls);

/**
 * sfiber_tls_fd - get the socket of a TLS connection
 *
 * It serves for addresses and options. Input may be buffered above it, so wait for it to be
 * readable only after sfiber_tls_read() has returned -ETIMEDOUT.
 *
 * Returns: The descriptor, or a negative errno value.
 *
 * Errors:
 *   -ENOTCONN  `tls` has no socket yet.
 *   -EINVAL    `tls` is NULL.
 */
SFIBER_API int sfiber_tls_fd(const sfiber_tls *tls);

SFIBER_END_DECLS

#endif

/*
 * The state of a TLS connection, and who may touch it.
 *
 * OpenSSL never sees the socket. It reads and writes queues in memory, under `lock`, and tasks move
 * those to and from the socket with the lock released. So no write is ever pending inside OpenSSL,
 * and a task that waits for the socket holds up no other.
 */
#ifndef SF_OPENSSL_CONNECTION_H
#define SF_OPENSSL_CONNECTION_H

#include <openssl/ssl.h>
#include <stdatomic.h>

#include <sfiber.h>
#include <sfiber/openssl.h>

#include "bytes.h"

/* For `input_end`: the stream ended with no error. */
#define SF_TLS_HUNG_UP 1

typedef void sf_tls_info_fn(const SSL *ssl, int event, int value);

struct sfiber_tls {
    SSL *ssl;
    int fd; /* -1 until the handshake starts */
    bool owns_fd;
    atomic_uint callers; /* tasks inside a call */

    sfiber_mutex *writers_turn; /* held for a whole write or shutdown; taken before `lock` */
    sfiber_mutex *lock;         /* guards the rest, and `ssl` */
    sfiber_cond *moved;         /* `receiving` or `sending` was cleared */

    bool established;
    atomic_int failure; /* what broke the connection, or 0; it never changes again */
    const char *cause;  /* its text, or NULL; set first */

    struct sf_bytes incoming;
    uint64_t received; /* bytes so far */
    bool receiving;    /* a task is reading the socket */
    bool in_bulk;      /* the last read brought much */
    int input_end;     /* why no more will come, or 0 */

    struct sf_bytes hello; /* what a server's OpenSSL has taken, until it has answered */
    bool keeps_hello;

    unsigned ration;            /* reads of `incoming` that are left to this call of OpenSSL's */
    unsigned pauses;            /* in that call */
    unsigned steps;             /* of OpenSSL's state machine, so far */
    sf_tls_info_fn *users_info; /* the SSL's own info callback, during that call */

    struct sf_bytes outgoing; /* OpenSSL adds to this */
    struct sf_bytes leaving;  /* what comes before it; the sending task's, if there is one */
    bool sending;             /* a task is writing the socket */
    int output_end;           /* why no more can go, or 0 */

    struct sf_bytes ahead; /* plain text that a stopped write encrypted, but did not count */
    bool cut_short;        /* the last write that sent anything was stopped */
    bool alert_queued;     /* the closing alert */
};

/* What a call holds. Declare it with SF_TLS_HOLD: if an exception leaves one of the program's
 * callbacks, that breaks the connection and releases it. */
struct sf_tls_hold {
    sfiber_tls *tls; /* NULL while nothing is held */
    bool as_writer;
};
#define SF_TLS_HOLD __attribute__((cleanup(sf_tls_abandon))) struct sf_tls_hold
void sf_tls_abandon(struct sf_tls_hold *hold);

/* Starts a call and takes the lock, after a turn among the writers if `hold->as_writer`. */
int sf_tls_enter(struct sf_tls_hold *hold, sfiber_tls *tls, sfiber_time deadline);
void sf_tls_leave(struct sf_tls_hold *hold);

/* Records a failure, unless there is one. Returns the one that stands. */
int sf_tls_note_failure(sfiber_tls *tls, int error, const char *cause);

/* Whether an error stopped only the call, and says nothing of the connection. */
static inline bool sf_tls_is_stop(ssize_t error)
{
    return error == -ETIMEDOUT || error == -ECANCELED;
}

#endif

#include "connection.h"

#include <openssl/err.h>

#include "queue_bio.h"
#include "transport.h"

static int make_ssl(sfiber_tls *tls, SSL_CTX *context)
{
    tls->ssl = SSL_new(context);
    if (!tls->ssl)
        return -ENOMEM;
    if (SSL_is_dtls(tls->ssl))
        return -EINVAL;
    /* Then a call returns unfinished only for lack of input, and on the stack that it began on. */
    SSL_set_mode(tls->ssl, SSL_MODE_AUTO_RETRY | SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER);
    SSL_clear_mode(tls->ssl, SSL_MODE_ASYNC);
    return sf_tls_attach_bio(tls);
}

static void free_connection(sfiber_tls *tls)
{
    SSL_free(tls->ssl);
    if (tls->owns_fd)
        sfiber_close(tls->fd);
    sfiber_cond_destroy(tls->moved);
    sfiber_mutex_destroy(tls->lock);
    sfiber_mutex_destroy(tls->writers_turn);
    sf_bytes_clear(&tls->incoming);
    sf_bytes_clear(&tls->hello);
    sf_bytes_clear(&tls->outgoing);
    sf_bytes_clear(&tls->leaving);
    sf_bytes_clear(&tls->ahead);
    free(tls);
}

int sfiber_tls_create(sfiber_tls **out, SSL_CTX *context)
{
    if (out)
        *out = NULL;
    if (!out || !context)
        return -EINVAL;
    sfiber_tls *tls = calloc(1, sizeof *tls);
    if (!tls)
        return -ENOMEM;
    tls->fd = -1;
    int err = make_ssl(tls, context);
    ERR_clear_error();
    if (!err)
        err = sfiber_mutex_create(&tls->writers_turn);
    if (!err)
        err = sfiber_mutex_create(&tls->lock);
    if (!err)
        err = sfiber_cond_create(&tls->moved);
    if (err)
        free_connection(tls);
    else
        *out = tls;
    return err;
}

int sfiber_tls_abort(sfiber_tls *tls)
{
    if (!tls)
        return 0;
    if (tls->callers)
        return -EBUSY;
    free_connection(tls);
    return 0;
}

int sf_tls_enter(struct sf_tls_hold *hold, sfiber_tls *tls, sfiber_time deadline)
{
    if (!tls)
        return -EINVAL;
    tls->callers++;
    int err = hold->as_writer ? sfiber_mutex_lock(tls->writers_turn, deadline) : 0;
    if (!err) {
        /* No deadline: a call must not time out because another is encrypting just now. */
        err = sfiber_mutex_lock(tls->lock, SFIBER_NEVER);
        if (err && hold->as_writer)
            sfiber_mutex_unlock(tls->writers_turn);
    }
    if (err)
        tls->callers--;
    else
        hold->tls = tls;
    return err;
}

void sf_tls_leave(struct sf_tls_hold *hold)
{
    sfiber_tls *tls = hold->tls;
    hold->tls = NULL;
    sfiber_mutex_unlock(tls->lock);
    if (hold->as_writer)
        sfiber_mutex_unlock(tls->writers_turn);
    tls->callers--;
}

/* OpenSSL stopped in the middle of its work, and cannot go on from there. */
void sf_tls_abandon(struct sf_tls_hold *hold)
{
    if (!hold->tls)
        return;
    ERR_clear_error();
    sf_bytes_clear(&hold->tls->outgoing);
    sf_tls_break(hold->tls, -ENOTRECOVERABLE, "a callback threw an exception");
    sf_tls_leave(hold);
}

int sf_tls_note_failure(sfiber_tls *tls, int error, const char *cause)
{
    if (!tls->failure) {
        tls->cause = cause;
        tls->failure = error;
    }
    return tls->failure;
}

const char *sfiber_tls_strerror(const sfiber_tls *tls, int error)
{
    return tls && error && error == tls->failure && tls->cause ? tls->cause
                                                               : sfiber_strerror(error);
}

SSL *sfiber_tls_ssl(const sfiber_tls *tls)
{
    return tls ? tls->ssl : NULL;
}

int sfiber_tls_fd(const sfiber_tls *tls)
{
    if (!tls)
        return -EINVAL;
    return tls->fd < 0 ? -ENOTCONN : tls->fd;
}

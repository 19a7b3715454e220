/* Accepting, connecting and dialling. */
#include <limits.h>
#include <openssl/err.h>

#include "chains.h"
#include "client.h"
#include "identity.h"
#include "server.h"
#include "transport.h"

static int enter_unused(struct sf_tls_hold *hold, sfiber_tls *tls)
{
    int err = sf_tls_enter(hold, tls, SFIBER_NEVER);
    if (err || (tls->fd < 0 && !tls->failure))
        return err;
    err = tls->failure ? tls->failure : -EISCONN;
    sf_tls_leave(hold);
    return err;
}

int sfiber_tls_add_input(sfiber_tls *tls, const void *buf, size_t len)
{
    SF_TLS_HOLD hold = {0};
    int err = (buf || !len) && len <= SSIZE_MAX ? enter_unused(&hold, tls) : -EINVAL;
    if (err)
        return err;
    bool added = !len || sf_bytes_append(&tls->incoming, buf, len);
    sf_tls_leave(&hold);
    return added ? 0 : -ENOMEM;
}

static int shake_hands(sfiber_tls *tls, int fd, bool as_server, sfiber_time deadline)
{
    if (fd < 0)
        return -EBADF;
    tls->fd = fd;
    int err = as_server ? sf_tls_run_server(tls, deadline) : sf_tls_run_client(tls, deadline);
    if (!err && !SSL_session_reused(tls->ssl))
        sf_tls_remember_chain(tls->ssl);
    ERR_clear_error();
    if (err)
        return err;
    /* A client may have sent its data and left, without waiting for our session tickets. */
    err = sf_tls_flush(tls, deadline);
    return sf_tls_is_stop(err) ? err : tls->failure;
}

static int leave_handshake(struct sf_tls_hold *hold, int err)
{
    sfiber_tls *tls = hold->tls;
    tls->established = !err;
    if (err)
        err = sf_tls_note_failure(tls, err, NULL);
    sf_tls_leave(hold);
    return err;
}

int sfiber_tls_accept(sfiber_tls *tls, int fd, sfiber_time deadline)
{
    SF_TLS_HOLD hold = {0};
    int err = enter_unused(&hold, tls);
    return err ? err : leave_handshake(&hold, shake_hands(tls, fd, true, deadline));
}

int sfiber_tls_connect(sfiber_tls *tls, int fd, const char *name, sfiber_time deadline)
{
    SF_TLS_HOLD hold = {0};
    int err = enter_unused(&hold, tls);
    if (err)
        return err;
    err = sf_tls_expect_server(tls->ssl, name);
    return leave_handshake(&hold, err ? err : shake_hands(tls, fd, false, deadline));
}

int sfiber_tls_dial(sfiber_tls *tls, const char *host, uint16_t port, const sfiber_dial_attr *attr,
                    sfiber_time deadline)
{
    SF_TLS_HOLD hold = {0};
    int err = enter_unused(&hold, tls);
    if (err)
        return err;
    /* Else the first request would wait for the handshake's last message to be acknowledged. */
    sfiber_dial_attr undelayed = attr ? *attr : (sfiber_dial_attr){0};
    undelayed.flags |= SFIBER_DIAL_NO_DELAY;
    err = tls->incoming.size ? -EINVAL : sf_tls_expect_server(tls->ssl, host);
    int fd = err ? err : sfiber_dial_tcp(host, port, &undelayed, deadline);
    tls->owns_fd = fd >= 0;
    return leave_handshake(&hold, fd < 0 ? fd : shake_hands(tls, fd, false, deadline));
}

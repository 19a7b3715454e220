#include "operation.h"

#include <openssl/err.h>

#include "pace.h"
#include "transport.h"

/* Input that is there already is taken even after the deadline. But a peer can send records that
 * carry no data for ever, so past this many bytes or pauses the clock decides. */
#define MOST_LATE_INPUT (128 * 1024U)
#define MOST_LATE_PAUSES 16

/* Since OpenSSL 3.2, which a program that was built with an older one may run with. */
#ifndef SSL_R_RECORD_LAYER_FAILURE
#define SSL_R_RECORD_LAYER_FAILURE 313
#endif

static bool queue_closing_alert(SSL *ssl)
{
    /* A reader may have left it in the middle of a late message, such as a session ticket. */
    if (SSL_do_handshake(ssl) <= 0)
        return false;
    /* A quiet shutdown pretends that the peer has ended too, which would drop its data. */
    int received = SSL_get_shutdown(ssl) & SSL_RECEIVED_SHUTDOWN;
    if (SSL_shutdown(ssl) < 0)
        return false;
    SSL_set_shutdown(ssl, SSL_SENT_SHUTDOWN | received);
    return true;
}

static bool call_openssl(SSL *ssl, const struct sf_tls_call *call, size_t *count)
{
    switch (call->operation) {
    case SF_TLS_READ:
        return SSL_read_ex(ssl, call->buf, call->len, count);
    case SF_TLS_WRITE:
        return SSL_write_ex(ssl, call->buf, call->len, count);
    case SF_TLS_ALERT:
        return queue_closing_alert(ssl);
    default:
        return SSL_do_handshake(ssl) > 0;
    }
}

static int break_for(sfiber_tls *tls, unsigned long code)
{
    int reason = ERR_GET_REASON(code);
    bool of_protocol = ERR_GET_LIB(code) == ERR_LIB_SSL;
    const char *text = ERR_reason_error_string(code);
    if (reason == ERR_R_MALLOC_FAILURE)
        return sf_tls_break(tls, -ENOMEM, NULL);
    if (of_protocol && reason == SSL_R_PEER_DID_NOT_RETURN_A_CERTIFICATE)
        return sf_tls_break(tls, -EKEYREJECTED, text);
    if (!of_protocol || reason != SSL_R_CERTIFICATE_VERIFY_FAILED)
        return sf_tls_break(tls, -EPROTO, text);
    long verdict = SSL_get_verify_result(tls->ssl);
    return sf_tls_break(tls, -EKEYREJECTED,
                        verdict == X509_V_OK ? text : X509_verify_cert_error_string(verdict));
}

/* Whether an error says only in which layer or library the one before it arose. */
static bool only_passes_on(unsigned long code)
{
    int reason = ERR_GET_REASON(code);
    return (reason & ~ERR_LIB_MASK) == ERR_RFLAG_COMMON ||
           (ERR_GET_LIB(code) == ERR_LIB_SSL && reason == SSL_R_RECORD_LAYER_FAILURE);
}

/* Returns the thread's newest error that names a cause, else any or 0, and leaves it none. */
static unsigned long take_errors(void)
{
    unsigned long cause = 0;
    for (unsigned long code; (code = ERR_get_error());)
        if (!cause || !only_passes_on(code))
            cause = code;
    return cause;
}

/*
 * Returns -EAGAIN for lack of input. SSL_get_error() is not asked: it believes the thread's queue
 * of errors, which other tasks can add to even during the call, if a callback waits.
 */
ssize_t sf_tls_attempt(sfiber_tls *tls, const struct sf_tls_call *call)
{
    BIO *bio = SSL_get_rbio(tls->ssl);
    size_t count = 0;
    BIO_clear_retry_flags(bio);
    take_errors();
    sf_tls_pace_begin(tls);
    bool done = call_openssl(tls->ssl, call, &count);
    sf_tls_pace_end(tls);
    unsigned long code = take_errors();
    if (done)
        return (ssize_t)count;
    if (SSL_want_read(tls->ssl) && BIO_should_read(bio))
        return -EAGAIN;
    /* An alert of failure also counts as a shutdown, but leaves the state "in init". */
    if (call->operation == SF_TLS_READ && (SSL_get_shutdown(tls->ssl) & SSL_RECEIVED_SHUTDOWN) &&
        !SSL_in_init(tls->ssl))
        return 0;
    return break_for(tls, code);
}

static int judge_end_of_input(sfiber_tls *tls, enum sf_tls_operation operation)
{
    if (tls->input_end != SF_TLS_HUNG_UP)
        return sf_tls_break(tls, tls->input_end, NULL);
    if (operation == SF_TLS_READ && (SSL_get_options(tls->ssl) & SSL_OP_IGNORE_UNEXPECTED_EOF))
        return 1;
    return sf_tls_break(tls, -ECONNABORTED,
                        tls->established ? "the stream ended without a closing alert"
                                         : "the peer hung up during the handshake");
}

int sf_tls_feed(sfiber_tls *tls, struct sf_tls_call *call)
{
    call->pauses += tls->pauses;
    /* No timeout while input is queued: the caller may go on to wait for the socket. */
    if (tls->incoming.size) {
        call->pauses++;
        return sf_tls_pause(tls);
    }
    if (tls->input_end)
        return judge_end_of_input(tls, call->operation);
    if ((call->received > MOST_LATE_INPUT || call->pauses > MOST_LATE_PAUSES) &&
        sfiber_now() >= call->deadline)
        return -ETIMEDOUT;
    /* So the clock is looked at only between reads of the socket, and those must bring little. */
    if (call->pauses)
        tls->in_bulk = false;
    uint64_t received = tls->received;
    int err = sf_tls_await_input(tls, call->deadline);
    call->received += tls->received - received;
    return err;
}

ssize_t sf_tls_run(sfiber_tls *tls, enum sf_tls_operation operation, void *buf, size_t len,
                   sfiber_time deadline)
{
    struct sf_tls_call call = {
        .operation = operation, .buf = buf, .len = len, .deadline = deadline};
    while (!tls->failure) {
        ssize_t result = sf_tls_attempt(tls, &call);
        if (result != -EAGAIN)
            return result;
        int stop = sf_tls_feed(tls, &call);
        if (stop)
            return stop < 0 ? stop : 0;
    }
    return tls->failure;
}

#include "pace.h"

#include <openssl/err.h>

/* OpenSSL takes a record in two reads. */
#define READS_IN_A_RATION 32

/* A step is the reading or the writing of a handshake message. */
#define STEPS_IN_A_TURN 16

static void count_step(const SSL *ssl, int event, int value)
{
    sfiber_tls *tls = BIO_get_data(SSL_get_rbio(ssl));
    sf_tls_info_fn *users =
        tls->users_info ? tls->users_info : SSL_CTX_get_info_callback(SSL_get_SSL_CTX(ssl));
    if (users)
        users(ssl, event, value);
    if (!(event & SSL_CB_LOOP) || ++tls->steps % STEPS_IN_A_TURN)
        return;
    tls->pauses++;
    if ((sfiber_yield)())
        tls->ration = 0;
    ERR_clear_error(); /* what the other tasks left */
}

void sf_tls_pace_begin(sfiber_tls *tls)
{
    tls->ration = READS_IN_A_RATION;
    tls->pauses = 0;
    tls->users_info = SSL_get_info_callback(tls->ssl);
    SSL_set_info_callback(tls->ssl, count_step);
}

void sf_tls_pace_end(sfiber_tls *tls)
{
    /* One of the user's callbacks may have set another. */
    if (SSL_get_info_callback(tls->ssl) == count_step)
        SSL_set_info_callback(tls->ssl, tls->users_info);
}

int sf_tls_pause(sfiber_tls *tls)
{
    sfiber_mutex_unlock(tls->lock);
    int err = (sfiber_yield)();
    sfiber_mutex_lock_shielded(tls->lock);
    return err;
}

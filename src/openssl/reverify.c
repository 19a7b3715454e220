#include "reverify.h"

#include <openssl/err.h>
#include <stdatomic.h>
#include <string.h>

#include "chains.h"

/* An SSL_CTX is about twice this size, and has the callback well within it. */
#define SEARCHED_BYTES 512

/* What SSL_CTX_set_cert_verify_callback() was given. */
struct verifier {
    int (*verify)(X509_STORE_CTX *, void *);
    void *arg;
};

static int refuse_chain(X509_STORE_CTX *check, void *arg)
{
    (void)check, (void)arg;
    return 0;
}

/*
 * That callback is where programs pin keys, and OpenSSL has no call that gets it. So this sets one
 * in a scratch context, and looks where it lands. Returns the offset, or 0 if it was not found.
 */
static size_t locate_verifier(void)
{
    OSSL_LIB_CTX *library = OSSL_LIB_CTX_new(); /* the default one may lack a provider */
    SSL_CTX *scratch = library ? SSL_CTX_new_ex(library, NULL, TLS_method()) : NULL;
    size_t found = 0;
    struct verifier mark = {refuse_chain, &found};
    if (scratch)
        SSL_CTX_set_cert_verify_callback(scratch, mark.verify, mark.arg);
    for (size_t at = 0; scratch && !found && at < SEARCHED_BYTES; at += sizeof(void *))
        if (memcmp((const char *)scratch + at, &mark, sizeof mark) == 0)
            found = at;
    SSL_CTX_free(scratch);
    OSSL_LIB_CTX_free(library);
    return found;
}

static bool get_verifier(const SSL_CTX *context, struct verifier *verifier)
{
    static atomic_size_t offset;
    size_t at = offset;
    if (!at)
        at = locate_verifier();
    if (!at)
        return false;
    offset = at;
    memcpy(verifier, (const char *)context + at, sizeof *verifier);
    return true;
}

bool sf_tls_get_own_store(SSL *ssl, X509_STORE **store)
{
    *store = NULL;
#ifdef SSL_get0_verify_cert_store
    return SSL_get0_verify_cert_store(ssl, store);
#else
    (void)ssl;
    return false;
#endif
}

static bool prepare_check(X509_STORE_CTX *check, SSL *ssl, STACK_OF(X509) * chain)
{
    X509_STORE *store;
    if (!sf_tls_get_own_store(ssl, &store))
        return false;
    if (!store)
        store = SSL_CTX_get_cert_store(SSL_get_SSL_CTX(ssl));
    if (!X509_STORE_CTX_init(check, store, sk_X509_value(chain, 0), chain))
        return false;

    X509_VERIFY_PARAM *rules = X509_STORE_CTX_get0_param(check);
    X509_VERIFY_PARAM_set_auth_level(rules, SSL_get_security_level(ssl));
    if (SSL_set_cert_flags(ssl, 0) & SSL_CERT_FLAG_SUITEB_128_LOS)
        return false; /* Suite B also limits the handshake's own signatures */
    X509_STORE_CTX_set0_dane(check, SSL_get0_dane(ssl));
    if (SSL_get_verify_callback(ssl))
        X509_STORE_CTX_set_verify_cb(check, SSL_get_verify_callback(ssl));
    return X509_STORE_CTX_set_ex_data(check, SSL_get_ex_data_X509_STORE_CTX_idx(), ssl) &&
           X509_STORE_CTX_set_default(check, SSL_is_server(ssl) ? "ssl_client" : "ssl_server") &&
           X509_VERIFY_PARAM_set1(rules, SSL_get0_param(ssl));
}

bool sf_tls_reverify(SSL *ssl)
{
    struct verifier users;
    STACK_OF(X509) *chain = sf_tls_recall_chain(ssl);
    X509_STORE_CTX *check = X509_STORE_CTX_new();
    bool passed = chain && check && get_verifier(SSL_get_SSL_CTX(ssl), &users) &&
                  prepare_check(check, ssl, chain) &&
                  (users.verify ? users.verify(check, users.arg) : X509_verify_cert(check)) > 0 &&
                  !SSL_want_retry_verify(ssl);
    if (passed)
        SSL_set_verify_result(ssl, X509_STORE_CTX_get_error(check));
    X509_STORE_CTX_free(check);
    sk_X509_pop_free(chain, X509_free);
    ERR_clear_error();
    return passed;
}

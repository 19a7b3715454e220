#include "client.h"

#include "operation.h"
#include "reverify.h"

/* A stapled OCSP response and certificate timestamps come only in a full handshake. */
static bool needs_fresh_evidence(SSL *ssl)
{
#ifndef OPENSSL_NO_CT
    if (SSL_ct_is_enabled(ssl))
        return true;
#endif
    int (*judge_status)(SSL *, void *) = NULL;
    SSL_CTX_get_tlsext_status_cb(SSL_get_SSL_CTX(ssl), (void *)&judge_status);
    return judge_status && SSL_get_tlsext_status_type(ssl) == TLSEXT_STATUSTYPE_ocsp;
}

/* Nothing shows whom a session without a certificate was made with. */
static bool may_resume_server(SSL *ssl)
{
    return SSL_get0_peer_certificate(ssl) && !needs_fresh_evidence(ssl) && sf_tls_reverify(ssl);
}

/* Returns why the server is not the one expected, or NULL. */
static const char *doubt_server(SSL *ssl, const X509 *verified)
{
    if (SSL_CIPHER_get_auth_nid(SSL_get_current_cipher(ssl)) == NID_auth_null)
        return "the cipher does not authenticate the server";
    /* With no certificate, a pre-shared key vouches. With another, a callback set the session. */
    const X509 *certificate = SSL_get0_peer_certificate(ssl);
    if (SSL_session_reused(ssl) && certificate && certificate != verified &&
        !may_resume_server(ssl))
        return SF_TLS_SESSION_REFUSED;
    return NULL;
}

int sf_tls_run_client(sfiber_tls *tls, sfiber_time deadline)
{
    SSL *ssl = tls->ssl;
    SSL_set_connect_state(ssl);
    if (SSL_get0_session(ssl) && !may_resume_server(ssl)) {
        if (!SSL_set_session(ssl, NULL))
            return -ENOMEM;
        SSL_set_verify_result(ssl, X509_V_OK);
    }
    X509 *verified = SSL_get1_peer_certificate(ssl);
    int err = (int)sf_tls_run(tls, SF_TLS_HANDSHAKE, NULL, 0, deadline);
    const char *doubt = err ? NULL : doubt_server(ssl, verified);
    X509_free(verified);
    return doubt ? sf_tls_note_failure(tls, -EKEYREJECTED, doubt) : err;
}

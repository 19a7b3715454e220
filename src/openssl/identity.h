/* Whom a client expects at the other end. */
#ifndef SF_OPENSSL_IDENTITY_H
#define SF_OPENSSL_IDENTITY_H

#include <openssl/ssl.h>

/* Makes the handshake send `name` and verify it. Returns 0, -EINVAL or -ENOMEM. */
int sf_tls_expect_server(SSL *ssl, const char *name);

#endif

/* OpenSSL verifies only a certificate that comes in the handshake. This does it for a session's. */
#ifndef SF_OPENSSL_REVERIFY_H
#define SF_OPENSSL_REVERIFY_H

#include <openssl/ssl.h>
#include <stdbool.h>

#define SF_TLS_SESSION_REFUSED "the resumed session did not pass"

/* Whether the peer's certificate in the session of `ssl` passes, with the trust, parameters and
 * callbacks that a full handshake would use now. If so, it sets the verify result as that would. */
bool sf_tls_reverify(SSL *ssl);

/* The store that `ssl` has in place of its context's, or NULL. False if OpenSSL cannot say. */
bool sf_tls_get_own_store(SSL *ssl, X509_STORE **store);

#endif

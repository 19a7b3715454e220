/*
 * A ticket or a serialized session holds the peer's certificate, but not the intermediates that
 * came with it. So the process remembers those of recently verified chains, by the certificate's
 * issuer. They are only material for building a chain, trusted no more than what a peer sends.
 */
#ifndef SF_OPENSSL_CHAINS_H
#define SF_OPENSSL_CHAINS_H

#include <openssl/ssl.h>

/* After a full handshake that succeeded. It does nothing if there is no memory. */
void sf_tls_remember_chain(const SSL *ssl);

/* Returns a new list of the session's certificate and its intermediates, or NULL for no memory. */
STACK_OF(X509) * sf_tls_recall_chain(const SSL *ssl);

#endif

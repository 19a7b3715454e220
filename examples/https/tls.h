/* A stream that OpenSSL encrypts. */
#ifndef EXAMPLES_HTTPS_TLS_H
#define EXAMPLES_HTTPS_TLS_H

#include "http/stream.h"

#include <openssl/ssl.h>

/* Shakes hands on the non-blocking socket `fd`. Returns 0, or a negative errno value. */
int tls_accept(struct stream *stream, SSL_CTX *context, int fd, sfiber_time deadline);

/* Ends the session, and leaves the socket open. */
void tls_free(struct stream *stream);

#endif

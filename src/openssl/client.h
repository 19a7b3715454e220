/* The client's handshake, which offers a session only if a full handshake would accept its peer. */
#ifndef SF_OPENSSL_CLIENT_H
#define SF_OPENSSL_CLIENT_H

#include "connection.h"

/* As sf_tls_run(). */
int sf_tls_run_client(sfiber_tls *tls, sfiber_time deadline);

#endif

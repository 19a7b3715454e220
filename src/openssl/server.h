/*
 * The server's handshake, which resumes a session only if a full handshake would accept its peer.
 *
 * OpenSSL picks the session before the callback that may pick the context, and has no way to think
 * again. But its answer waits in our queue. So if the session does not pass, the answer is dropped,
 * and the client's hello is played again to an SSL that no session matches.
 */
#ifndef SF_OPENSSL_SERVER_H
#define SF_OPENSSL_SERVER_H

#include "connection.h"

/* As sf_tls_run(). */
int sf_tls_run_server(sfiber_tls *tls, sfiber_time deadline);

#endif

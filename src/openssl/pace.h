/*
 * Keeps a peer from holding the worker. OpenSSL returns only when it has data or lacks input, and
 * any number of valid messages can come without data: key updates, tickets, empty records, alerts.
 * So one call of OpenSSL's gets a ration of input, and yields between handshake messages, of which
 * one record can hold hundreds.
 */
#ifndef SF_OPENSSL_PACE_H
#define SF_OPENSSL_PACE_H

#include "connection.h"

/* These go round each call of OpenSSL's, under the lock. */
void sf_tls_pace_begin(sfiber_tls *tls);
void sf_tls_pace_end(sfiber_tls *tls);

/* Follows a call that used up its ration: lets other tasks run, and use the connection. Returns 0
 * or -ECANCELED. */
int sf_tls_pause(sfiber_tls *tls);

#endif

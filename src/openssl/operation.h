/* Runs one of OpenSSL's calls to its end, feeds it input, and judges how it failed. */
#ifndef SF_OPENSSL_OPERATION_H
#define SF_OPENSSL_OPERATION_H

#include "connection.h"

enum sf_tls_operation {
    SF_TLS_HANDSHAKE,
    SF_TLS_READ,
    SF_TLS_WRITE,
    SF_TLS_ALERT /* the closing one */
};

/* Needs the lock, and releases it to wait. Returns the bytes read or written, else 0, or a negative
 * errno value. The last of the output is left for the caller to send. */
ssize_t sf_tls_run(sfiber_tls *tls, enum sf_tls_operation operation, void *buf, size_t len,
                   sfiber_time deadline);

struct sf_tls_call {
    enum sf_tls_operation operation;
    void *buf;
    size_t len;
    sfiber_time deadline;
    size_t received; /* bytes, during this call */
    unsigned pauses;
};

/* The two halves of that loop. While the first returns -EAGAIN, the second gets it more input. That
 * returns 0 for "try again", 1 if a read has come to its end, or a negative errno value. */
ssize_t sf_tls_attempt(sfiber_tls *tls, const struct sf_tls_call *call);
int sf_tls_feed(sfiber_tls *tls, struct sf_tls_call *call);

#endif

/* Both ends of a TLS connection in one process: the client on worker 0, the server on worker 1. */
#ifndef TESTS_OPENSSL_PEERS_H
#define TESTS_OPENSSL_PEERS_H

#include <openssl/err.h>
#include <openssl/ssl.h>

#include <sfiber/openssl.h>

#include "io/helpers.h"

struct peers {
    SSL_CTX *client_context, *server_context;
    sfiber_tls *client, *server;
    int client_fd, server_fd;
    int accepted; /* what sfiber_tls_accept() returned */
};

/* The client trusts the server's certificate, which is for good.test, *.wild.test, p*.part.test and
 * 127.0.0.1. An even `variant` has TLS 1.3, and an odd one TLS 1.2. */
struct peers make_contexts(int variant);

/* Makes sockets and connections, in place of any earlier ones. */
void make_connections(struct peers *peers, enum kind kind);

/* Returns the client's result. */
int shake_hands(struct peers *peers, const char *name);

/* All of the above. */
struct peers connected_peers(int variant, enum kind kind);

void free_peers(const struct peers *peers);

/* A certificate for those names, or an authority's if `authority` names one. It signs itself if
 * `issuer` is NULL. */
struct identity {
    X509 *certificate;
    EVP_PKEY *key;
};
struct identity make_identity(const char *authority, const struct identity *issuer,
                              long valid_seconds);
void free_identity(struct identity identity);

/* Gives `context` a new self-signed certificate, which `truster` trusts unless it is NULL. */
void give_identity(SSL_CTX *context, SSL_CTX *truster, long valid_seconds);

void assert_tls_writes(sfiber_tls *tls, const char *text);
void assert_tls_reads(sfiber_tls *tls, const char *text);

/* A task that returns what sfiber_tls_read() did. */
void *read_one_byte(void *tls);

/* As a task does that calls OpenSSL by itself, and does not clean up. */
void leave_an_error(void);

void add_failure_tests(TCase *tests);
void add_flood_tests(TCase *tests);
void add_handshake_tests(TCase *tests);
void add_resumption_tests(TCase *tests);
void add_stream_tests(TCase *tests);

#endif

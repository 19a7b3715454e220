/* The command line that the HTTP, HTTPS and key-value servers share. */
#ifndef EXAMPLES_COMMON_OPTIONS_H
#define EXAMPLES_COMMON_OPTIONS_H

#include <stdint.h>

struct options {
    const char *host; /* NULL: loopback */
    uint16_t port;
    unsigned workers;
    unsigned idle_ms;    /* between requests, or without progress in a reply */
    unsigned request_ms; /* from a request's first byte to its last */
    unsigned linger_ms;  /* for a closing client to take its last replies and hang up */
    const char *folder;  /* NULL: the built-in page */
    const char *certificate, *key;
};

/* Each kind takes the arguments of those before it. */
enum server_kind {
    SERVER_TCP,
    SERVER_HTTP,
    SERVER_HTTPS
};

/* Exits with the usage if the arguments are wrong. */
struct options options_parse(int argc, char **argv, enum server_kind kind, uint16_t default_port);

#endif

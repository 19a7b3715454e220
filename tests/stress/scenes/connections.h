/* Descriptors for the scenes. Pipes and Unix sockets hold little, so that writers have to wait. */
#ifndef TESTS_STRESS_SCENES_CONNECTIONS_H
#define TESTS_STRESS_SCENES_CONNECTIONS_H

#include "stress/actor.h"

/* On loopback, but apart from other tests, some of which dial ports that they have given up. */
#define STRESS_HOST "127.0.0.2"

enum transport {
    UNIX_SOCKETS,
    TCP_SOCKETS,
    PIPE,
    TRANSPORTS
};

/* What is written to `near` is read from `far`. Sockets work the other way too. */
struct connection {
    int near, far;
};

struct connection open_connection(struct actor *self, enum transport transport);

int open_listener(uint16_t *port);

/* A TCP socket is reset: a long run would have all ports in TIME_WAIT. */
void discard(struct actor *self, int fd);

/* Waits for input in one of the ways that move none. Returns the events, or an error. */
int await_input(struct actor *self, int fd);

#endif

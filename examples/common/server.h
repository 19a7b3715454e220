/* A TCP server on all cores: a task for each connection, until SIGTERM or SIGINT. */
#ifndef EXAMPLES_COMMON_SERVER_H
#define EXAMPLES_COMMON_SERVER_H

#include "common/options.h"

/*
 * Serves one client, whose descriptor is closed afterwards. At shutdown the task is cancelled, and
 * the server waits for it: work that must be finished goes under a shield.
 */
typedef void server_handler(int fd, void *context);

/* Prints the address after `scheme`, serves, and returns the program's exit status. */
int server_run(const struct options *options, const char *scheme, server_handler *handler,
               void *context);

#endif

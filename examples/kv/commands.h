/* The Redis commands that the server knows. */
#ifndef EXAMPLES_KV_COMMANDS_H
#define EXAMPLES_KV_COMMANDS_H

#include "kv/client.h"

/* Runs the command named by words[0] and queues its reply. The server's lock must be held. */
void command_run(struct client *client, struct word *const *words, size_t count);

#endif

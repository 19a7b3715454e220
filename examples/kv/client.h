/*
 * What is to be sent to one client: its replies, and the messages that others publish. Output is
 * only queued here, so that no command ever waits for a socket. The server's lock must be held.
 */
#ifndef EXAMPLES_KV_CLIENT_H
#define EXAMPLES_KV_CLIENT_H

#include "kv/word.h"

#include <sfiber.h>

struct output {
    char *data;
    size_t size, capacity;
};

struct client {
    int fd;
    struct output output;
    sfiber_cond *changed; /* there is output, or `closing` was set */
    bool closing;         /* it gets what is queued, and nothing more */
    bool writing;         /* the writer holds output that it took from the queue */
    long long subscriptions;
};

void client_close(struct client *client);

/* Closes it without waiting for it to take its output. */
void client_drop(struct client *client);

/* `line` starts with + for a status, or - for an error. */
void reply_line(struct client *client, const char *line);
void reply_integer(struct client *client, long long value);
void reply_array(struct client *client, size_t length);
void reply_text(struct client *client, const char *text);
void reply_word(struct client *client, const struct word *word); /* NULL is nil */

#endif

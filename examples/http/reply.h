/* Writes one reply. */
#ifndef EXAMPLES_HTTP_REPLY_H
#define EXAMPLES_HTTP_REPLY_H

#include "http/request.h"
#include "http/stream.h"

/* The body is `file` if there is one, else `text`, else the status in words. */
struct reply {
    int status;
    const char *type; /* NULL: plain text */
    const char *text; /* short: it is sent in one write with the head */
    int file;         /* or -1 */
    off_t file_size;
};

/* Returns false if the client left, or took nothing for `idle_ms`. */
bool reply_send(struct stream *stream, const struct request *request, const struct reply *reply,
                unsigned idle_ms);

#endif

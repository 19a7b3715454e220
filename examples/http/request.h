/* One request, parsed by llhttp from pieces of any size. Its body is discarded. */
#ifndef EXAMPLES_HTTP_REQUEST_H
#define EXAMPLES_HTTP_REQUEST_H

#include <llhttp.h>
#include <stdbool.h>

enum {
    REQUEST_HEAD_MAX = 8192 /* the request line and the headers together */
};

struct request {
    llhttp_t parser; /* has the method and the version */
    bool head_complete;
    bool complete; /* ready to be answered */
    bool keep_alive;
    bool expects; /* the client waits for leave to send its body */
    int refusal;  /* the status that a bad request gets, or 0 */
    unsigned host_headers;
    size_t head_size;
    size_t name_size, target_size;
    char name[8]; /* the start of the current header's name */
    char target[REQUEST_HEAD_MAX + 1];
};

void request_init(struct request *request);

/* Returns how many bytes it took. It takes none of the next request's. */
size_t request_parse(struct request *request, const char *data, size_t size);

/* Ends the request with an error status, after which the connection closes. */
void request_refuse(struct request *request, int status);

#endif

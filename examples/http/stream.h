/* What HTTP needs of a connection, so that the same code runs over TCP and over TLS. */
#ifndef EXAMPLES_HTTP_STREAM_H
#define EXAMPLES_HTTP_STREAM_H

#include <sfiber.h>

/* Each call returns a count of bytes, perhaps short, or a negative errno value. */
struct stream {
    int fd;
    void *tls; /* the session, if there is one */
    ssize_t (*read)(struct stream *stream, void *buf, size_t len, sfiber_time deadline);
    ssize_t (*write)(struct stream *stream, const void *buf, size_t len, sfiber_time deadline);
    ssize_t (*send_file)(struct stream *stream, int file, off_t offset, size_t len,
                         sfiber_time deadline);
    /* Tells the client that nothing more will be sent. */
    void (*end)(struct stream *stream, sfiber_time deadline);
};

#endif

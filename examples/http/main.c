/* An HTTP/1.1 server for static files. Usage: http [OPTION]... [PORT [FOLDER]] */
#include "common/server.h"
#include "http/connection.h"

static ssize_t tcp_read(struct stream *stream, void *buf, size_t len, sfiber_time deadline)
{
    return sfiber_read(stream->fd, buf, len, deadline);
}

static ssize_t tcp_write(struct stream *stream, const void *buf, size_t len, sfiber_time deadline)
{
    return sfiber_write(stream->fd, buf, len, deadline);
}

static ssize_t tcp_send_file(struct stream *stream, int file, off_t offset, size_t len,
                             sfiber_time deadline)
{
    return sfiber_sendfile(stream->fd, file, &offset, len, deadline);
}

static void tcp_end(struct stream *stream, sfiber_time deadline)
{
    (void)deadline;
    shutdown(stream->fd, SHUT_WR);
}

static void serve_client(int fd, void *site)
{
    struct stream stream = {
        .fd = fd, .read = tcp_read, .write = tcp_write, .send_file = tcp_send_file, .end = tcp_end};
    http_serve(&stream, site);
}

int main(int argc, char **argv)
{
    struct options options = options_parse(argc, argv, SERVER_HTTP, 8080);
    struct site site;
    site_init(&site, &options);
    return server_run(&options, "http", serve_client, &site);
}

/* libuv at its cheapest: one shared buffer, and uv_try_write(), which needs no request. */
#include <errno.h>
#include <stdlib.h>

#include <uv.h>

#include "servers/server.h"

static void check(const char *call, int result)
{
    if (result < 0)
        server_fail(call, -result);
}

static void lend_buffer(uv_handle_t *connection, size_t wanted, uv_buf_t *buffer)
{
    static char request[REQUEST_MAX];
    (void)connection;
    (void)wanted;
    *buffer = uv_buf_init(request, sizeof(request));
}

static void free_connection(uv_handle_t *connection)
{
    free(connection);
}

static void answer(uv_stream_t *connection, ssize_t size, const uv_buf_t *request)
{
    uv_buf_t reply = uv_buf_init(REPLY, REPLY_SIZE);
    (void)request;
    if (size < 0 || (size > 0 && uv_try_write(connection, &reply, 1) != REPLY_SIZE))
        uv_close((uv_handle_t *)connection, free_connection);
}

static void accept_one(uv_stream_t *listener, int status)
{
    check("accepting", status);
    uv_tcp_t *connection = malloc(sizeof(*connection));
    if (!connection)
        server_fail("malloc", ENOMEM);
    check("uv_tcp_init", uv_tcp_init(listener->loop, connection));
    check("uv_accept", uv_accept(listener, (uv_stream_t *)connection));
    check("uv_read_start", uv_read_start((uv_stream_t *)connection, lend_buffer, answer));
}

int main(void)
{
    uv_tcp_t listener;
    check("uv_tcp_init", uv_tcp_init(uv_default_loop(), &listener));
    check("uv_tcp_open", uv_tcp_open(&listener, server_listen()));
    check("uv_listen", uv_listen((uv_stream_t *)&listener, SOMAXCONN, accept_one));
    return uv_run(uv_default_loop(), UV_RUN_DEFAULT);
}

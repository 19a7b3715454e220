/* A State Thread for each connection, on the library's best event system. */
#include <errno.h>

#include <st.h>

#include "servers/server.h"

static void *answer(void *connection)
{
    char request[REQUEST_MAX];
    while (st_read(connection, request, sizeof(request), ST_UTIME_NO_TIMEOUT) > 0) {
        if (st_write(connection, REPLY, REPLY_SIZE, ST_UTIME_NO_TIMEOUT) != REPLY_SIZE)
            break;
    }
    st_netfd_close(connection);
    return NULL;
}

int main(void)
{
    if (st_set_eventsys(ST_EVENTSYS_ALT) != 0 || st_init() != 0)
        server_fail("st_init", errno);
    st_netfd_t listener = st_netfd_open_socket(server_listen());
    while (listener) {
        st_netfd_t connection = st_accept(listener, NULL, NULL, ST_UTIME_NO_TIMEOUT);
        if (!connection || !st_thread_create(answer, connection, 0, 0))
            break;
    }
    server_fail("accepting", errno);
}

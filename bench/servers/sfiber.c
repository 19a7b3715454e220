/* A task for each connection. With the argument `deadlines`, each call has one, as it should. */
#include <string.h>

#include <sfiber.h>

#include "servers/server.h"

static bool with_deadlines;

static void *answer(void *arg)
{
    int fd = (int)(long)arg;
    char request[REQUEST_MAX];
    for (;;) {
        sfiber_time deadline = with_deadlines ? sfiber_after_ms(30000) : SFIBER_NEVER;
        if (sfiber_read(fd, request, sizeof(request), deadline) <= 0 ||
            sfiber_write(fd, REPLY, REPLY_SIZE, deadline) != REPLY_SIZE)
            break;
    }
    sfiber_close(fd);
    return NULL;
}

static void *accept_all(void *arg)
{
    (void)arg;
    for (int listener = server_listen();;) {
        long fd = sfiber_accept(listener, NULL, NULL, SFIBER_NEVER);
        int error = fd < 0 ? (int)fd : sfiber_spawn(NULL, NULL, answer, (void *)fd);
        if (error)
            server_fail("accepting", -error);
    }
}

int main(int argc, char **argv)
{
    with_deadlines = argc > 1 && strcmp(argv[1], "deadlines") == 0;
    server_fail("sfiber_run", -sfiber_run(NULL, accept_all, NULL, NULL));
}

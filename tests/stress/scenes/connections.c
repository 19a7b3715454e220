#include "stress/scenes/connections.h"

#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <unistd.h>

enum {
    BUFFER_SIZE = 4096
};

int open_listener(uint16_t *port)
{
    sfiber_listen_attr attr = {.flags = SFIBER_LISTEN_NO_DELAY};
    char address[SFIBER_ADDRESS_MAX];
    int listener;

    while (is_shortage(listener = sfiber_listen(STRESS_HOST, 0, &attr)))
        continue;
    verify(succeeded(listener));
    *port = (uint16_t)sfiber_local_address(listener, address, sizeof address);
    return listener;
}

static struct connection connect_over_tcp(struct actor *self)
{
    struct sockaddr_in address;
    socklen_t length = sizeof address;
    uint16_t port;
    int listener = open_listener(&port);
    int client = socket(AF_INET, SOCK_STREAM, 0), error;

    verify_eq(getsockname(listener, (struct sockaddr *)&address, &length), 0);
    sfiber_shield_begin();
    while (is_shortage(error = sfiber_connect(client, (void *)&address, length, SFIBER_NEVER)))
        continue;
    verify_eq(error, 0);
    int server = PERSIST(self, sfiber_accept, listener, NULL, NULL);
    sfiber_shield_end();
    verify(succeeded(server));
    discard(self, listener);
    return (struct connection){.near = server, .far = client};
}

struct connection open_connection(struct actor *self, enum transport transport)
{
    bool blocks = one_in(self, 2);
    int ends[2];

    if (SEEN_IF(transport == TCP_SOCKETS, "a stream was TCP"))
        return connect_over_tcp(self);
    if (SEEN_IF(transport == PIPE, "a stream was a pipe")) {
        verify_eq(pipe2(ends, blocks ? 0 : O_NONBLOCK), 0);
        verify(fcntl(ends[1], F_SETPIPE_SZ, BUFFER_SIZE) > 0);
    } else {
        verify_eq(socketpair(AF_UNIX, SOCK_STREAM | (blocks ? 0 : SOCK_NONBLOCK), 0, ends), 0);
        verify_eq(setsockopt(ends[1], SOL_SOCKET, SO_SNDBUF, &(int){BUFFER_SIZE}, sizeof(int)), 0);
    }
    return (struct connection){.near = ends[1], .far = ends[0]};
}

void discard(struct actor *self, int fd)
{
    struct linger reset = {.l_onoff = 1};

    (void)setsockopt(fd, SOL_SOCKET, SO_LINGER, &reset, sizeof reset);
    if (one_in(self, 2)) {
        verify_eq(sfiber_close(fd), 0);
    } else {
        verify_eq(sfiber_forget(fd), 0);
        verify_eq(close(fd), 0);
    }
}

static int select_input(struct actor *self, int fd)
{
    sfiber_case cases[] = {{.op = SFIBER_POLL, .fd = fd, .events = POLLIN},
                           {.op = one_in(self, 2) ? SFIBER_SEND : SFIBER_RECV}};

    MAKE(sfiber_chan_create, &cases[1].chan, 0, 0);

    int chosen = WAIT(self, sfiber_select, cases, 2);

    sfiber_chan_destroy(cases[1].chan);
    if (chosen < 0)
        return chosen;
    verify_eq(chosen, 0);
    return cases[0].result ? cases[0].result : cases[0].revents;
}

int await_input(struct actor *self, int fd)
{
    struct pollfd entry = {.fd = fd, .events = POLLIN};
    int result;

    switch (below(self, 3)) {
    case 0:
        return WAIT(self, sfiber_wait_fd, fd, POLLIN);
    case 1:
        result = WAIT(self, sfiber_poll, &entry, 1);
        if (result < 0)
            return result;
        return entry.revents & POLLNVAL ? -EBADF : entry.revents;
    default:
        return select_input(self, fd);
    }
}

/* Several tasks accept on one listener. Each client that got through is answered, and once. */
#include "stress/scenes/connections.h"
#include "stress/scenes/scenes.h"

enum {
    MOST_CLIENTS = 4
};

struct server {
    int listener;
    uint16_t port;
    bool asked[MOST_CLIENTS];
    atomic_int answered[MOST_CLIENTS];
};

/* A dial that failed may have left a connection, which ends without a byte. */
static void answer(struct actor *self, int fd)
{
    struct server *server = self->scene;
    unsigned char client;
    int count = PERSIST(self, sfiber_read, fd, &client, 1);

    if (count == 0 || count == -ECONNRESET)
        return;
    verify(count == 1 && client < MOST_CLIENTS);
    add_to(server->answered[client], 1);
    /* Either fails if the client was cancelled meanwhile. */
    PERSIST(self, sfiber_write, fd, &client, 1);
    verify(PERSIST(self, sfiber_read, fd, &client, 1) <= 0);
}

static void serve(struct actor *self)
{
    struct server *server = self->scene;

    for (int fd; succeeded(fd = PERSIST(self, sfiber_accept, server->listener, NULL, NULL));) {
        sfiber_shield_begin();
        answer(self, fd);
        sfiber_shield_end();
        discard(self, fd);
    }
}

static void ask(struct actor *self)
{
    struct server *server = self->scene;
    unsigned char mine = (unsigned char)self->index, echo = MOST_CLIENTS;
    int fd = WAIT(self, sfiber_dial, STRESS_HOST, server->port);

    if (is_transient(fd) || !succeeded(fd))
        return;
    dawdle(self);

    int count = PERSIST(self, sfiber_write, fd, &mine, 1);

    if (succeeded(count))
        count = PERSIST(self, sfiber_read, fd, &echo, 1);
    if (succeeded(count)) {
        verify_eq(echo, mine);
        server->asked[mine] = true;
    }
    discard(self, fd);
}

/* On loopback a dial waits only once the listener's queue is full. */
static void neglect_clients(struct actor *lead, struct server *server)
{
    struct cast clients = {.lead = lead, .scene = server};

    verify_eq(listen(server->listener, 1), 0);
    for (int i = 0; i < MOST_CLIENTS; i++)
        cast_add(&clients, ask, VICTIM);
    sfiber_sleep_until(sfiber_after_ms(1));
    cast_finish(&clients);
}

static void serve_clients(struct actor *lead, struct server *server)
{
    struct cast acceptors = {.lead = lead, .scene = server};
    struct cast clients = acceptors;

    for (int left = below(lead, 3); left >= 0; left--)
        cast_add(&acceptors, serve, left ? any_task(lead) : STEADY);
    for (int left = 1 + below(lead, MOST_CLIENTS); left > 0; left--)
        cast_add(&clients, ask, any_task(lead));
    cast_cancel_victims(&acceptors);
    cast_finish(&clients);
    cast_cancel(&acceptors);
    cast_wait(&acceptors);
}

void server_scene(struct actor *lead)
{
    struct server server = {0};

    server.listener = open_listener(&server.port);
    (one_in(lead, 3) ? neglect_clients : serve_clients)(lead, &server);
    discard(lead, server.listener);
    for (int i = 0; i < MOST_CLIENTS; i++)
        verify(server.answered[i] >= server.asked[i] && server.answered[i] <= 1);
}
